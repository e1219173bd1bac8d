"""Requests to an etcd cluster, through whichever member answers.

etcd3gw talks to one member's JSON gateway, and finds its API path (`/v3/`, or `/v3beta/` on etcd 3.3).
The gRPC clients do not run under eventlet. This module adds failover, login and the reasons for a refusal.
"""

from __future__ import annotations

import json
import re
import ssl
from typing import Any
from urllib.parse import urlsplit

import requests
from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import Etcd3Exception

from controller.runtime.cluster.access import Access

_LOGIN_SECONDS = 3  # etcd hashes a password slowly, on purpose
_MEMBER_CODES = (1, 2, 4, 14)  # gRPC: cancelled, unknown, deadline exceeded, unavailable
_NEEDS_LOGIN = re.compile("user name is empty|invalid auth token|revision (of|in) .* is old")
# A part of etcd's message, then what it means for the user.
_REFUSALS = {
    "user name is empty": "authentication is required: set BACKSTOP_ETCD_USER and BACKSTOP_ETCD_PASSWORD",
    "authentication failed": "check BACKSTOP_ETCD_USER and BACKSTOP_ETCD_PASSWORD",
    "permission denied": "the user's role needs readwrite on the prefix /backstop/",
    "request is too large": "the state is over etcd's size limit: raise its --max-request-bytes",
    "larger than max": "the state is too large for etcd's size limit: raise its --max-request-bytes",
    "database space exceeded": "its quota is full: compact and defragment it, then disarm its alarm",
    "CommonName": "with authentication on, the TLS client certificate must have no common name",
}


class RefusedError(Exception):
    """The cluster said no. Every other member would say the same."""


class UnreachableError(Exception):
    """A member cannot serve us. Another one may."""


class Members:
    """One process's connections to a cluster."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._order = list(dict.fromkeys(access.endpoints))
        self._paths: dict[str, str] = {}
        self._token: str | None = None
        self._session = requests.Session()
        self._session.trust_env = False  # a web proxy, or a login in ~/.netrc, is not meant for etcd
        system = ssl.get_default_verify_paths()
        self._session.verify = access.ca_cert or system.cafile or system.capath or True
        if access.cert and access.key:
            self._session.cert = (access.cert, access.key)

    def call(self, method: str, body: dict[str, Any], timeout: float) -> Any:
        """Ask the members in turn, each for `timeout` seconds, until one answers."""
        reasons: dict[str, str] = {}
        for endpoint in tuple(self._order):
            try:
                return self._call_logged_in(endpoint, method, body, timeout)
            except UnreachableError as error:
                reasons[endpoint] = str(error)
                # Ask it last from now on. Waiting for a frozen member in every call would outlast the lease.
                self._order = sorted(self._order, key=endpoint.__eq__)
        raise UnreachableError("; ".join(f"etcd at {url} {reasons[url]}" for url in sorted(reasons)))

    def _call_logged_in(self, endpoint: str, method: str, body: dict[str, Any], timeout: float) -> Any:
        try:
            return self._post(endpoint, method, body, timeout, self._token)
        except RefusedError as error:
            if not (self._access.user and _NEEDS_LOGIN.search(str(error))):
                raise
        login = {"name": self._access.user, "password": self._access.password}
        self._token = self._post(endpoint, "auth/authenticate", login, _LOGIN_SECONDS, None)["token"]
        return self._post(endpoint, method, body, timeout, self._token)

    def _post(
        self, endpoint: str, method: str, body: dict[str, Any], timeout: float, token: str | None
    ) -> Any:
        url = urlsplit(endpoint)
        assert url.hostname and url.port
        path = self._paths.pop(endpoint, None)  # looked up again after an error: it may have been upgraded
        client = Etcd3Client(
            url.hostname, url.port, url.scheme, timeout=timeout, api_path=path, session=self._session
        )
        try:
            answer = client.post(client.get_url(method), json=body, headers={"Authorization": token})
        except Etcd3Exception as error:
            if isinstance(error.__context__, requests.RequestException):
                raise UnreachableError(_why_no_connection(error.__context__)) from None
            raise _error_in(error.detail_text or "") from None
        except (ValueError, TypeError):
            raise _error_in("") from None
        except OSError as error:
            raise UnreachableError(_why_no_connection(error)) from None
        if not isinstance(answer, dict) or "error" in answer:  # a keep-alive reports errors with status 200
            raise _error_in(json.dumps(answer))
        self._paths[endpoint] = client.api_path
        return answer.get("result", answer)


def _why_no_connection(error: OSError) -> str:
    text = str(error)
    if found := re.search(r"certificate verify failed: [^(]*[^( ]", text):
        return f"is not trusted: TLS {found[0].rstrip('.')}; check its address and BACKSTOP_ETCD_CACERT"
    if re.search("ALERT_(BAD_CERT|CERTIFICATE|UNKNOWN_CA|HANDSHAKE)", text):
        return "refused our TLS client certificate: check BACKSTOP_ETCD_CERT and BACKSTOP_ETCD_KEY"
    if isinstance(error, requests.exceptions.SSLError):
        return (
            "failed the TLS handshake: check that it serves https://, and whether it needs BACKSTOP_ETCD_CERT"
        )
    if re.search("RemoteDisconnected|ConnectionReset|BadStatusLine|BrokenPipe", text):
        return "does not answer, and closed the connection: check https:// and the TLS files, if it uses TLS"
    if not isinstance(error, requests.RequestException):
        return f"cannot be asked: {text}"  # such as a TLS file that has since been removed
    return "does not answer"


def _error_in(body: str) -> Exception:
    """The exception for the body of an answer that is not a success."""
    try:
        found = json.loads(body)
        found = found["error"] if isinstance(found.get("error"), dict) else found
        message, code = str(found.get("message") or found["error"]), found.get("code", found.get("grpc_code"))
    except (ValueError, KeyError, AttributeError):
        message, code = " ".join(body.split())[:200], None
    for part, advice in _REFUSALS.items():
        if part in message:
            return RefusedError(f"{message}; {advice}")
    if code in _MEMBER_CODES and not _NEEDS_LOGIN.search(message):
        return UnreachableError(f"does not answer: {message}")
    if code is not None:
        return RefusedError(message)
    if "HTTPS server" in message:
        return UnreachableError("uses TLS: begin its address with https://")
    return UnreachableError(f"does not answer as etcd's JSON gateway does: {message!r}")
