"""Judging a plan, whichever strategy made it: is it valid, what does it cost, and how available is it?"""
