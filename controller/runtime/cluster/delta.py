"""A JSON document as its difference from an earlier one. etcd keeps every write, so each should be small."""

from __future__ import annotations

import json
import re
import zlib

_BOUNDARY = re.compile(rb"(?<=[]}],)")  # after each object or list, so that an edit moves no later boundary


def difference(base: bytes, document: bytes) -> bytes:
    """A compressed list of parts. Each is new text, or the start and end of a run of the base's pieces."""
    pieces = _BOUNDARY.split(base)
    places = {piece: place for place, piece in reversed(list(enumerate(pieces)))}  # the first of equals
    parts: list[str | list[int]] = []
    run = [0, 0]
    for piece in _BOUNDARY.split(document):
        if parts and parts[-1] is run and pieces[run[1] : run[1] + 1] == [piece]:
            run[1] += 1
        elif piece in places:
            parts.append(run := [places[piece], places[piece] + 1])
        else:
            parts.append(piece.decode("latin-1"))
    return zlib.compress(json.dumps(parts).encode())


def patched(base: bytes, delta: bytes) -> bytes:
    """The document that `difference` was given."""
    pieces = _BOUNDARY.split(base)
    return b"".join(
        part.encode("latin-1") if isinstance(part, str) else b"".join(pieces[slice(*part)])
        for part in json.loads(zlib.decompress(delta))
    )
