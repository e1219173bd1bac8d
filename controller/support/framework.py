"""The only importer of Ryu, or of its fork os-ken where Ryu is not installed."""

from __future__ import annotations

import logging
import os
import socket
import ssl
import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NoReturn

import controller.support.ryu_fixes  # noqa: F401

_WANTS_RYU = "ryu.cmd.manager" in sys.modules or os.environ.get("BACKSTOP_FRAMEWORK") != "os-ken"
NAME = "ryu" if _WANTS_RYU and find_spec("ryu") else "os_ken"
os.environ["OSKEN_HUB_TYPE"] = "eventlet"


def module(name: str) -> Any:
    return import_module(f"{NAME}.{name}")


hub = module("lib.hub")
ofp = module("ofproto.ofproto_v1_3")
parser = module("ofproto.ofproto_v1_3_parser")
PROTOCOL = module("ofproto.ofproto_protocol").ProtocolDesc(ofp.OFP_VERSION)


def app_base() -> Any:
    return getattr(module("base.app_manager"), "RyuApp" if NAME == "ryu" else "OSKenApp")


def prepare_listener() -> Any:
    """Make loopback the default, and return the configuration."""
    module("base.app_manager")  # the two import each other, and work only in this order
    serving = module("controller.controller")
    serving.StreamServer = _Listener
    _greet_in_text(serving.Datapath)
    conf = module("cfg").CONF
    for option in ("ofp_listen_host", "wsapi_host"):
        if option in conf:
            conf.set_default(option, "127.0.0.1")
    return conf


def _greet_in_text(datapath_class: Any) -> None:
    """Begin each connection's transaction ids at four spaces, and not at random.

    Mininet tests for a controller with telnet, and may read our first message as text. A byte that is not
    text makes `mn` crash, and its clean-up then kills the controller.
    """
    begin = datapath_class.__init__

    def begin_in_text(datapath: Any, *arguments: Any) -> None:
        begin(datapath, *arguments)
        datapath.xid = int.from_bytes(b"    ")

    datapath_class.__init__ = begin_in_text


def intercept(take: Callable[[Any, int, int, bytes], bool]) -> None:
    """Offer each message from a switch to `take(datapath, type, xid, bytes)`, before Ryu parses it.

    One that is taken reaches no app. That spares our own checks and statistics Ryu's parser and event queue.
    """
    messages = module("ofproto.ofproto_parser")
    parse = messages.msg

    def offered(datapath: Any, version: int, kind: int, length: int, xid: int, data: bytearray) -> Any:
        taken = take(datapath, kind, xid, bytes(data))
        return None if taken else parse(datapath, version, kind, length, xid, data)

    messages.msg = offered


class _Listener:
    """Stands in for Ryu's server, which shares its port silently and speaks TLS to the first switch only."""

    def __init__(self, address: tuple[str, int], handle: Callable[..., None], **tls: Any) -> None:
        self._handle = handle
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER) if tls else None
        try:
            if self._tls:
                self._tls.load_cert_chain(tls["certfile"], tls["keyfile"])
                if "ca_certs" in tls:
                    self._tls.verify_mode = ssl.CERT_REQUIRED
                    self._tls.load_verify_locations(tls["ca_certs"])
        except OSError as error:
            files = ", ".join(tls[key] for key in ("certfile", "keyfile", "ca_certs") if key in tls)
            give_up(f"{files}: cannot be used for TLS: {error.strerror}")
        try:
            family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
            self._server = hub.listen(address, family, backlog=1024, reuse_port=False)
        except OSError as error:
            give_up(
                f"cannot listen on {address[0]}:{address[1]}: {error.strerror}; set --ofp-tcp-listen-port"
            )

    def serve_forever(self) -> None:
        while True:
            hub.spawn(self._secure, *self._server.accept())

    def _secure(self, connection: socket.socket, address: Any) -> None:
        try:
            connection.settimeout(10)
            secured = self._tls.wrap_socket(connection, server_side=True) if self._tls else connection
        except OSError as error:
            logging.getLogger("backstop").warning("refused a switch at %s: %s", address[0], error)
            connection.close()
        else:
            self._handle(_ReadingAhead(secured), address)


class _ReadingAhead:
    """A socket that may return more than is asked for, so that Ryu reads a message in one call."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def recv(self, size: int) -> bytes:
        return self._connection.recv(max(size, 4096))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)


def give_up(message: str) -> NoReturn:
    print(message, file=sys.stderr, flush=True)
    os._exit(2)  # the framework catches SystemExit in its threads
