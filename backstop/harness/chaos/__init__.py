"""A seeded storm of faults on the real lab, and what must hold throughout.

`faults` draws what goes wrong next. `storm` runs rounds of faults, and after each has the `oracle` compare
what the controller reports with what real packets do.
"""
