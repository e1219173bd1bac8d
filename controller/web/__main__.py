"""The web server's process, which `controller.runtime.web_server` starts.

The arguments are the listening socket's descriptor, its host as the user named it, and the paths of the
controller's and the lab's sockets. Standard input brings the page's address, and closes when the controller
ends. Standard output takes one line: the reason why the server cannot run.
"""

from __future__ import annotations

import os
import socket
import sys
import threading
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import unquote

from controller.web.access import withdraw

_NICENESS = 10


def main(descriptor: str, host: str, control: str, lab: str) -> None:
    listener = socket.socket(fileno=int(descriptor))
    url = sys.stdin.readline().strip()

    def follow_controller() -> None:
        try:
            os.read(sys.stdin.fileno(), 1)
            withdraw(Path(control), url)
        finally:
            os._exit(0)  # nothing here is worth waiting for, and open streams never end

    threading.Thread(target=follow_controller, daemon=True).start()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its threads spin, and would keep the priority that we have now
    from controller.web.server import serve  # slow to import; early clients wait in the listener's queue

    _lower_priority()  # not sooner, or on a busy machine it would take long to start
    public_host = None if ip_address(listener.getsockname()[0]).is_loopback else host
    serve(listener, Path(control), Path(lab), unquote(url.partition("#token=")[2]), public_host)


def _lower_priority() -> None:
    os.nice(max(0, _NICENESS - os.nice(0)))  # the controller's own priority may be raised
    with suppress(OSError):  # Linux shares the processor among sessions first, and this one is ours alone
        Path("/proc/self/autogroup").write_text(str(_NICENESS))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:
        print(f"{type(error).__name__}: {error}")
        sys.exit(1)
