"""Planning all chains together.

`improve` makes local moves. `joint` generates `columns` by `pricing` for the `master` problem, and packs them
by `negotiation`.
"""
