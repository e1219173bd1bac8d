"""Parts of error messages that quote a user's text, or suggest what the user meant."""

from __future__ import annotations

from collections.abc import Collection
from difflib import get_close_matches

__all__ = ["hint", "nearest", "quoted"]


def quoted(text: object) -> str:
    """A user's text, short enough for a message and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def nearest(word: str, choices: Collection[str]) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word[:200].casefold(), folded, n=1)
    return folded[close[0]] if close else None


def hint(word: str, choices: Collection[str]) -> str:
    """The end of a message about an unknown word: the nearest of `choices`, or else some of them."""
    if close := nearest(word, choices):
        return f"; did you mean {close!r}?"
    if not choices:
        return "; none is declared"
    return f"; choose from {', '.join(list(choices)[:20])}" + (", ..." if len(choices) > 20 else "")
