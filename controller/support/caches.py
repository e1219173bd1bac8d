"""Emptying the caches of pure functions, which are sized for the largest network.

On a smaller network they would fill, for thousands of changes, with the rules of chains that have gone.
"""

from __future__ import annotations

import sys

_PACKAGES = ("controller.", "placement.")


def clear_caches() -> None:
    """Empty each bounded `lru_cache` of our modules. An unbounded `cache` holds constants or connections."""
    for name, module in tuple(sys.modules.items()):
        for value in tuple(vars(module).values()) if name.startswith(_PACKAGES) else ():
            if "cache_parameters" in getattr(value, "__dict__", ()) and value.cache_parameters()["maxsize"]:
                value.cache_clear()
