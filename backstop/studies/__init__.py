"""Offline studies: a `comparison` of strategies, `experiments`, and the papers' `reproductions`."""
