"""Judging a plan, whichever strategy made it.

`checker` says whether it is valid, and `assess` fills in its cost, delay and availability. `availability`
works that figure out, and `simulation` tests it by playing failures. None shares logic with a strategy, so a
strategy's mistake cannot hide itself.
"""
