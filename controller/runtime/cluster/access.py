"""How to reach etcd: `BACKSTOP_ETCD`, and the variables that begin with `BACKSTOP_ETCD_`."""

from __future__ import annotations

import os
import re
import ssl
from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote, urlsplit

from topologies.errors import InputError


@dataclass(frozen=True)
class Access:
    """The members' addresses, the login, and the paths of the TLS files."""

    endpoints: tuple[str, ...]
    name: str  # of the deployment, where several share one etcd
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_cert: str | None = None
    cert: str | None = None
    key: str | None = None
    compact: str = "auto"

    @classmethod
    def read(cls, setting: str) -> Access:
        """`setting` is `URL[,URL...]`. Raises InputError for what could never work."""
        ca_cert, cert, key = (_variable(name) for name in ("CACERT", "CERT", "KEY"))
        _check_tls_files(ca_cert, cert, key)
        tls = bool(ca_cert or cert)
        urls = _urls(setting, "https" if tls else "http")
        if tls and any(url.scheme == "http" for url in urls):
            raise InputError("BACKSTOP_ETCD: TLS files are given, so each address must begin with https://")
        user, password = _variable("USER"), _variable("PASSWORD")
        for url in urls:
            user = user or unquote(url.username or "") or None
            password = password or unquote(url.password or "") or None
        if bool(user) != bool(password):
            raise InputError("BACKSTOP_ETCD_USER and BACKSTOP_ETCD_PASSWORD: give both, or neither")
        if (compact := _variable("COMPACT") or "auto") not in ("auto", "on", "off"):
            raise InputError(f"BACKSTOP_ETCD_COMPACT: expected auto, on or off, found {compact!r}")
        endpoints = tuple(f"{url.scheme}://{url.netloc.rpartition('@')[2]}" for url in urls)
        name = next(filter(None, (url.path.strip("/") for url in urls)), "default")
        return cls(endpoints, name, user, password, ca_cert, cert, key, compact)


def _variable(name: str) -> str | None:
    return os.environ.get(f"BACKSTOP_ETCD_{name}") or None


def _urls(setting: str, scheme: str) -> list[SplitResult]:
    addresses = setting.replace(" ", "").split(",")
    try:
        urls = [urlsplit(address if "://" in address else f"{scheme}://{address}") for address in addresses]
        if all(url.scheme in ("http", "https") and url.hostname and url.port for url in urls):
            return urls
    except ValueError:
        pass
    shown = re.sub(r"^(\w+://)?.*@", r"\1...@", setting)  # a password must not reach the log
    raise InputError(f"BACKSTOP_ETCD: expected addresses such as http://127.0.0.1:2379, found {shown!r}")


def _check_tls_files(ca_cert: str | None, cert: str | None, key: str | None) -> None:
    if bool(cert) != bool(key):
        raise InputError("BACKSTOP_ETCD_CERT and BACKSTOP_ETCD_KEY: give both, or neither")
    for name, path in (("CACERT", ca_cert), ("CERT", cert), ("KEY", key)):
        if path and not os.access(path, os.R_OK):
            raise InputError(f"BACKSTOP_ETCD_{name}: cannot read {path}")
    if ca_cert:
        try:
            ssl.create_default_context(cafile=ca_cert)
        except OSError:
            raise InputError(f"BACKSTOP_ETCD_CACERT: {ca_cert} holds no PEM certificate") from None
    if cert:
        try:
            # With no password given, OpenSSL would ask for one at the terminal.
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(cert, key, password="")
        except OSError:
            raise InputError(
                f"BACKSTOP_ETCD_CERT: {cert} and {key} are not a PEM certificate and its unencrypted key"
            ) from None
