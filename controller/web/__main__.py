"""`python -m controller.web`, which the controller starts."""

from __future__ import annotations

import argparse
import errno
import os
import secrets
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NoReturn
from urllib.parse import quote

from controller.web.access import DEFAULT_PORT, advertise, checked_token, listen_address, page_url, url_file
from topologies.errors import InputError

_NICENESS = 10
_BIND_SECONDS = 1.0  # the server of a controller that was just killed may still hold the port


def main() -> None:
    parent = os.getppid()
    parser = argparse.ArgumentParser(prog="python -m controller.web")
    parser.add_argument("--control", type=Path, required=True, help="the controller's socket")
    parser.add_argument("--lab", type=Path, help="the lab's socket")
    parser.add_argument("--listen", default=str(DEFAULT_PORT), metavar="[HOST:]PORT")
    parser.add_argument("--or-any-port", action="store_true", help="if that one is taken")
    arguments = parser.parse_args()

    host, port = listen_address(arguments.listen)
    chosen = checked_token(os.environ.get("BACKSTOP_TOKEN", ""))
    token = chosen or secrets.token_urlsafe(24)
    listener = _listen(host, port, arguments.or_any_port)
    address, port = listener.getsockname()[:2]
    shown = "127.0.0.1" if address == "0.0.0.0" else "::1" if address == "::" else address
    url = f"http://{f'[{shown}]' if ':' in shown else shown}:{port}/#token={quote(token, safe='')}"

    def leave(*_: object) -> NoReturn:
        try:
            if page_url(arguments.control) == url:
                url_file(arguments.control).unlink()
        finally:
            os._exit(0)  # nothing here is worth waiting for, and open streams never end

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        leave()

    signal.signal(signal.SIGTERM, leave)
    signal.signal(signal.SIGINT, leave)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # to the controller it means reload
    advertise(arguments.control, url)
    threading.Thread(target=follow_parent, daemon=True).start()
    # A token that the operator chose outlives this run, so it stays out of logs.
    print(f"Live view: {url.partition('#')[0] if chosen else url}", flush=True)
    public = not ip_address(address).is_loopback
    if public:
        print(f"{address} is not loopback: whoever reaches it can read, and nothing is encrypted", flush=True)

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its threads spin, and would keep the priority that we have now
    from controller.web.server import serve  # slow to import; early clients wait in the listener's queue

    _lower_priority()  # not sooner, or on a busy machine it would take long to start
    serve(listener, arguments.control, arguments.lab, token, host if public else None)


def _lower_priority() -> None:
    os.nice(max(0, _NICENESS - os.nice(0)))  # the controller's own priority may be raised
    if os.getsid(0) == os.getpid():  # Linux shares the processor among sessions first
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(_NICENESS))


def _listen(host: str, port: int, or_any: bool) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    deadline = time.monotonic() + _BIND_SECONDS
    while True:
        try:
            return socket.create_server((host, port), family=family)
        except OSError as error:
            taken, late = error.errno == errno.EADDRINUSE, time.monotonic() > deadline
            if taken and late and or_any:
                return _listen(host, 0, False)
            if late or not taken:
                cause = str(error.strerror).partition(" (")[0]
                raise InputError(
                    f"No live view or API: {host}:{port}: {cause}; set BACKSTOP_HTTP to another port"
                ) from None
        time.sleep(0.1)


if __name__ == "__main__":
    try:
        main()
    except InputError as problem:
        print(problem, file=sys.stderr)
        sys.exit(2)
