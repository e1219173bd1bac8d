"""Compacting etcd's history. A compaction covers every program's keys, so by default it needs a proof."""

from __future__ import annotations

import logging
from base64 import b64encode
from bisect import bisect_left
from functools import partial
from itertools import takewhile
from typing import Any, Protocol

from topologies.errors import InputError

_MOST_CHECKED = 50  # revisions in one compaction, so that a long history delays no change for long
_OTHERS_KEYS = ((b"\0", b"/backstop/"), (b"/backstop0", b"\0"))  # as a range's end, 0 means no end
_COMPACTED = "has been compacted"


class Call(Protocol):
    """Sends one request to etcd. Raises InputError if it gets no result."""

    def __call__(self, method: str, **body: Any) -> Any: ...


def compact(call: Call, revision: int, others_too: bool) -> None:
    """Drop the history before `revision`; unless `others_too`, only as far as it is all ours."""
    try:
        if up_to := revision if others_too else _only_ours_until(call, revision):
            call("kv/compaction", revision=up_to)
    except InputError as error:
        is_shared = "permission denied" in str(error) and not others_too  # other keys are hidden from us
        if not (is_shared or _COMPACTED in str(error)):  # the state is stored, so this is only a warning
            logging.getLogger(__name__).warning("etcd's history was not compacted: %s", error)


def _only_ours_until(call: Call, latest: int) -> int:
    """A revision up to which the history holds no other program's key, not even a deleted one; or 0."""
    is_only_ours = partial(_is_only_ours, call)
    if not is_only_ours(0):  # revision 0 is the present
        return 0
    oldest = bisect_left(range(latest), True, lo=1, key=partial(_is_kept, call))
    return max(takewhile(is_only_ours, range(oldest, latest + 1)[:_MOST_CHECKED]), default=0)


def _is_only_ours(call: Call, revision: int) -> bool:
    return not any(_count(call, first, end, revision) for first, end in _OTHERS_KEYS)


def _is_kept(call: Call, revision: int) -> bool:
    try:
        _count(call, *_OTHERS_KEYS[0], revision)
    except InputError as error:
        if _COMPACTED in str(error):
            return False
        raise
    return True


def _count(call: Call, first: bytes, end: bytes, revision: int) -> int:
    keys = {"key": b64encode(first).decode(), "range_end": b64encode(end).decode()}
    return int(call("kv/range", revision=revision, count_only=True, **keys).get("count", 0))
