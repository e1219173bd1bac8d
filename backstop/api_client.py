"""The controller's REST API, as the commands use it."""

from __future__ import annotations

import json
import os
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Annotated, Any
from urllib.parse import parse_qs, urlsplit

import typer

from backstop.output import print_json, tell
from controller.web.access import DEFAULT_PORT, checked_token, page_url
from topologies.errors import InputError
from vnf_agent.sockets import control_socket

__all__ = ["Client", "Refused", "UrlOption", "change"]

UrlOption = Annotated[
    str | None,
    typer.Option(
        envvar="BACKSTOP_URL", help="The address that the controller printed, if it is not your own."
    ),
]
_CONNECTIONS: dict[str, type[HTTPConnection]] = {"http": HTTPConnection, "https": HTTPSConnection}
_READ_SECONDS, _CHANGE_SECONDS = 30, 330


class Refused(Exception):
    """The controller understood a change and said no."""


class Client:
    """With no address, it finds this user's controller, whose token goes to no other address."""

    def __init__(self, url: str | None = None) -> None:
        own = page_url(control_socket())
        url = url or own or f"127.0.0.1:{DEFAULT_PORT}"
        try:
            self._url = urlsplit(url if "://" in url else f"http://{url}")
            kind = _CONNECTIONS[self._url.scheme]
            self._connection = kind(self._url.hostname or "", self._url.port or kind.default_port)
        except (ValueError, KeyError, HTTPException):
            raise InputError(f"--url: expected http://HOST:PORT, found {url.partition('#')[0]!r}") from None
        fragment = self._url.fragment
        if not fragment and own and urlsplit(own).netloc == self._url.netloc:
            fragment = urlsplit(own).fragment
        self._token = checked_token(
            parse_qs(fragment).get("token", [os.environ.get("BACKSTOP_TOKEN", "")])[0]
        )

    def request(self, method: str, path: str, body: object = None) -> Any:
        where = f"{self._url.scheme}://{self._url.netloc}"
        headers = {"Content-Type": "application/json"}
        if method != "GET":
            headers["Authorization"] = f"Bearer {self._token}"
        self._connection.timeout = _READ_SECONDS if method == "GET" else _CHANGE_SECONDS
        try:
            self._connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = self._connection.getresponse()
            answer = json.load(response)
            problem = answer["error"] if response.status >= 300 else None
        except OSError as error:
            raise InputError(
                f"no controller answers at {where} ({error.strerror or error}); start one, or give its --url"
            ) from None
        except (HTTPException, ValueError, KeyError, TypeError):
            raise InputError(f"{where}: the answer is not a Backstop controller's") from None
        finally:
            self._connection.close()
        if problem is None:
            return answer
        if response.status == 401:
            raise InputError(
                f"{where}: give the controller's token, in BACKSTOP_TOKEN or after #token= in --url"
            )
        raise Refused(problem) if response.status == 422 else InputError(problem)


def change(url: str | None, method: str, path: str, body: object, as_json: bool) -> Any:
    """Make a command's change. A refusal ends the command; so does the answer, printed, with `--json`."""
    try:
        answer = Client(url).request(method, path, body)
    except Refused as refusal:
        if as_json:
            print_json({"error": str(refusal)})
        tell(f"Refused, and nothing has changed: {refusal}")
        raise typer.Exit(1) from None
    if as_json:
        print_json(answer)
        raise typer.Exit
    return answer
