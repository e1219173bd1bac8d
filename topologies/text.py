"""The one place where a user's file becomes text, however it was saved."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from topologies.errors import InputError

__all__ = ["MAX_DEPTH", "MAX_NAME", "numbered_lines", "read_text", "tidy_name"]

MAX_DEPTH = 50  # of nesting, in any format
MAX_NAME = 200

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""^\s*(?:#|<\?xml).*?coding\s*[:=]\s*["']?([\w.-]+)""", re.MULTILINE)
_STRAY = re.compile("[\udc80-\udcff]")
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\u200e\u200f\xad]")


def read_text(path: Path, megabytes: int, *, unpack: bool = False) -> tuple[str, str | None]:
    """The file's text, with plain line ends and composed accents, and any guess made at its encoding.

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
    try:
        text, guess = _decode(data)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path}: cannot decode: {error}; save it as UTF-8") from None
    text = text.rstrip("\x1a\x00")  # the end-of-file mark of DOS tools
    if "\x00" in text:
        raise InputError(f"{path}: this is not a text file")
    text = _INVISIBLE.sub("", re.sub(r"\r\r?\n|\r", "\n", text))
    return unicodedata.normalize("NFC", re.sub("[\xa0\u202f\u2009]", " ", text)), guess


def _decode(data: bytes) -> tuple[str, str | None]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding), None
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le"), None
    data = data.removeprefix(codecs.BOM_UTF8)
    # UTF-8 goes before a declaration, which editors leave stale. Other text is almost never valid UTF-8.
    try:
        return data.decode("utf-8"), None
    except UnicodeDecodeError:
        declared = _DECLARED.search(data[:500])
    if declared and not declared[1].lower().startswith(b"utf"):
        return data.decode(declared[1].decode()), None
    text = data.decode("utf-8", "surrogateescape")
    stray = len(_STRAY.findall(text))
    if sum(character > "\x7f" for character in text) >= 2 * stray:  # UTF-8, with a little pasted in
        guess = "not all UTF-8: the rest read as Windows-1252"
        text = _STRAY.sub(lambda found: bytes([ord(found[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    else:
        guess, text = "not UTF-8: read as Windows-1252", data.decode("cp1252", "replace")
    return text, f"{guess}; if names look wrong, save it as UTF-8"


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
