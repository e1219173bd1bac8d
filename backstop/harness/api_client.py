"""The controller's REST API, as the commands use it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from typing import Annotated, Any
from urllib.parse import parse_qs, quote, urlsplit

import typer

from backstop.output import print_json, tell
from controller.web.access import DEFAULT_PORT, checked_token, page_url
from topologies.errors import InputError
from vnf_agent.sockets import control_socket

__all__ = ["Client", "Refused", "UrlOption", "api_path", "change"]

UrlOption = Annotated[
    str | None,
    typer.Option(
        envvar="BACKSTOP_URL", help="The address that the controller printed, if it is not your own."
    ),
]
_CONNECTIONS: dict[str, type[HTTPConnection]] = {"http": HTTPConnection, "https": HTTPSConnection}
_READ_SECONDS, _CHANGE_SECONDS = 30, 330


class Refused(InputError):
    """The controller understood a change, and refused it."""


def api_path(route: str, name: str | None = None, dry_run: bool = False) -> str:
    which = "" if name is None else "/" + quote(name, safe="", errors="replace")
    return f"/api/{route}{which}{'?dry_run=true' if dry_run else ''}"


class Client:
    """A connection to one controller.

    With no address, it finds this user's own controller. That controller's token goes to no other address.
    """

    def __init__(self, url: str | None = None, read_seconds: float = _READ_SECONDS) -> None:
        self._read_seconds = read_seconds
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
        self._where = f"{self._url.scheme}://{self._url.netloc}"

    def request(self, method: str, path: str, body: object = None, with_token: bool = False) -> Any:
        """The answer's JSON. A change always carries the token; a read only `with_token`."""
        with self._response(method, path, body, with_token or method != "GET") as response:
            return json.load(response)

    def stream(self, path: str) -> Iterator[Any]:
        """Each server-sent event, until the controller ends."""
        with self._response("GET", path, None, False) as response:
            if "text/event-stream" not in response.headers.get("Content-Type", ""):
                raise ValueError
            with suppress(OSError, HTTPException):
                for line in response:
                    if line.startswith(b"data:"):
                        yield json.loads(line.removeprefix(b"data:"))
        raise InputError(f"the controller at {self._where} has stopped answering")

    @contextmanager
    def _response(self, method: str, path: str, body: object, with_token: bool) -> Iterator[HTTPResponse]:
        headers = {"Content-Type": "application/json"}
        if with_token:
            headers["Authorization"] = f"Bearer {self._token}"
        self._connection.timeout = self._read_seconds if method == "GET" else _CHANGE_SECONDS
        try:
            self._connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = self._connection.getresponse()
            if response.status < 300:
                yield response
                return
            problem = json.load(response)["error"]
        except OSError as error:
            raise InputError(
                f"no controller answers at {self._where} ({error.strerror or error}); "
                "start one, or give its --url"
            ) from None
        except (HTTPException, ValueError, KeyError, TypeError):
            raise InputError(f"{self._where}: the answer is not a Backstop controller's") from None
        finally:
            self._connection.close()
        if response.status == 401:
            raise InputError(
                f"{self._where}: give the controller's token, in BACKSTOP_TOKEN or after #token= in --url"
            )
        raise Refused(problem) if response.status == 422 else InputError(problem)


def change(url: str | None, method: str, path: str, body: object, as_json: bool) -> Any:
    """Make a command's change. A refusal ends the command. With `--json`, so does printing the answer."""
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
