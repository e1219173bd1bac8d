"""The one place where a user's file becomes text, however it was saved."""

from __future__ import annotations

import bz2
import gzip
import io
import math
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from topologies.descriptors import refuse_descriptor
from topologies.errors import InputError

__all__ = ["MAX_DEPTH", "MAX_NAME", "numbered_lines", "read_text", "tidy_name"]

MAX_DEPTH = 50  # of nesting, in any format
MAX_NAME = 200

_WIDE = ("utf_16", "utf_16_le", "utf_16_be", "utf_32")
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\u200e\u200f\xad]")


def read_text(path: Path, megabytes: int, *, unpack: bool = False) -> tuple[str, str | None]:
    """Return the file's text, and a warning if its encoding is a guess. Line ends and accents are normalised.

    With `unpack`, a gzip or bzip2 file gives the text inside it. The limit then holds for that text.
    """
    limit = megabytes * 2**20
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
        if unpack and len(data) <= limit and re.match(rb"\x1f\x8b|BZh\d1AY&SY", data):
            data = (bz2.open if data.startswith(b"BZh") else gzip.open)(io.BytesIO(data)).read(limit + 1)
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {megabytes} MiB")
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError(f"{path}: this is an archive or a workbook; unpack it, or save it as text")
    text, guess = _decode(data)
    text = text.rstrip("\x1a\x00")  # the end-of-file mark of DOS tools
    if "\x00" in text:
        raise InputError(f"{path}: this is not a text file")
    text = _INVISIBLE.sub("", re.sub(r"\r\r?\n|\r", "\n", text))
    if path.suffix.lower() != ".py":  # a script may hold a descriptor in a string
        refuse_descriptor(text, path)
    return unicodedata.normalize("NFC", re.sub("[\xa0\u202f\u2009]", " ", text)), guess


def _decode(data: bytes) -> tuple[str, str | None]:
    import charset_normalizer  # slow to import, and most commands read no file

    declared = charset_normalizer.utils.any_specified_encoding(data) or "utf_8"
    # Short names are too little evidence for the library's ranking, so the first of these that fits is taken.
    # Every byte fits cp850. Only UTF-16 and UTF-32 have zero bytes, and for those the ranking is needed.
    encodings = ["ascii", "utf_8", declared, "cp1252", "cp850", *_WIDE]
    matches = charset_normalizer.from_bytes(
        data,
        cp_isolation=encodings,
        threshold=math.inf,
        language_threshold=math.inf,
        preemptive_behaviour=False,
    )
    wide = b"\0" in data.rstrip(b"\0")
    match = matches[0] if wide else min(matches, key=lambda each: encodings.index(each.encoding))
    if match.bom or {"ascii", "utf_8", declared}.intersection(match.could_be_from_charset):
        return str(match), None
    return str(match), f"not UTF-8: read as {match.encoding}; if names look wrong, save it as UTF-8"


def numbered_lines(text: str, comment: str = "#") -> Iterator[tuple[int, str]]:
    """The lines that are neither empty nor comments, trimmed, each with its number."""
    for number, line in enumerate(text.split("\n"), 1):
        if (line := line.strip()) and not line.startswith(comment):
            yield number, line


def tidy_name(name: object) -> str:
    """A name on one line, with single spaces and composed accents."""
    if isinstance(name, tuple | list):  # the nodes of NetworkX's grids
        name = "-".join(map(str, name))
    words = unicodedata.normalize("NFC", str(name)).split()
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", " ".join(words))
