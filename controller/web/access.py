"""How to reach a running web server: its address and token, in a private file beside the control socket."""

from __future__ import annotations

import fcntl
import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path

from topologies.errors import InputError

__all__ = ["DEFAULT_PORT", "advertise", "checked_token", "listen_address", "page_url", "url_file", "withdraw"]

DEFAULT_PORT = 8080


def listen_address(text: str) -> tuple[str, int]:
    """Read `[HOST:]PORT`. With no host it is loopback."""
    host, _, port = text.strip().rpartition(":")
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
        raise InputError(f"BACKSTOP_HTTP: expected PORT, HOST:PORT or off, found {text!r}")
    return host.strip("[]") or "127.0.0.1", int(port)


def checked_token(token: str) -> str:
    if not re.fullmatch(r"[!-~]*", token):
        raise InputError("BACKSTOP_TOKEN: expected printable ASCII with no spaces")
    return token


def url_file(control: Path) -> Path:
    return control.with_suffix(".url")


def advertise(control: Path, url: str) -> None:
    """Write the file, and hold a lock on it until this process ends: that is how readers know it is live."""
    try:
        descriptor, draft = tempfile.mkstemp(dir=control.parent)  # mode 0600
        os.write(descriptor, f"{url}\n".encode())
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        os.replace(draft, url_file(control))
    except OSError as error:
        raise InputError(f"{url_file(control)}: cannot write: {error.strerror}") from None


def withdraw(control: Path, url: str) -> None:
    """Remove the file, unless a newer controller has written its own address there."""
    with suppress(OSError):
        if url_file(control).read_text().strip() == url:
            url_file(control).unlink()


def page_url(control: Path) -> str | None:
    """The page's address, with the token in its fragment; None unless that controller is running."""
    try:
        with url_file(Path(control)).open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return file.read().strip()
    except OSError:
        pass
    return None  # another program may have the dead server's port by now, and must not get a token
