"""What every request must pass before any route sees it."""

from __future__ import annotations

import asyncio
import json
import re
import secrets
import socket
from ipaddress import ip_address
from typing import Any

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

__all__ = ["MAX_BODY", "PATIENCE", "Guard", "Json"]

MAX_BODY = 64 * 1024
PATIENCE = 10.0  # seconds for a request's headers to arrive, and again for its body
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


class Json(JSONResponse):
    """ASCII only, so that even text that is not valid Unicode can be quoted in an error."""

    def render(self, content: Any) -> bytes:
        return json.dumps(content, allow_nan=False, separators=(",", ":")).encode() + b"\n"


class Guard:
    """Checks each request's host, origin, token and size, and adds the security headers to each answer.

    `public_host` is the host listened on, if that is not loopback.
    """

    def __init__(self, app: ASGIApp, token: str, public_host: str | None = None) -> None:
        self._app, self._token, self._public = app, token.encode(), public_host is not None
        self._names = {"localhost"}
        if public_host is not None:
            self._names |= {public_host.lower(), socket.gethostname().lower()}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        try:
            self._check(scope)
            unread = [await _whole_body(receive)]
        except HTTPException as refusal:
            answer = Json({"error": refusal.detail}, refusal.status_code, refusal.headers)
            return await answer(scope, receive, send_with_headers)

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay, send_with_headers)

    def _check(self, scope: Scope) -> None:
        headers = Headers(scope=scope)
        host = headers.get("host", "").lower()
        if not self._is_ours(host):
            raise HTTPException(403, "this server does not answer to that Host; use its address or localhost")
        origin = headers.get("origin", f"http://{host}").lower()
        # A link to the page may be followed from anywhere; nothing else may be loaded by another site.
        foreign = (
            headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and scope["path"] != "/"
        )
        if foreign or origin not in (f"http://{host}", f"https://{host}"):
            raise HTTPException(403, "requests from other origins are refused")
        scheme, _, token = headers.get("authorization", "").partition(" ")
        has_token = scheme.lower() == "bearer" and secrets.compare_digest(token.strip().encode(), self._token)
        scope["has_token"] = has_token
        if scope["method"] not in ("GET", "HEAD") and not has_token:
            message = "changes need this controller's token, as Authorization: Bearer TOKEN"
            raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})

    def _is_ours(self, host: str) -> bool:
        """Another site can point its own name at us (DNS rebinding). The port is free, for SSH tunnels."""
        name = re.sub(r":[0-9]+$", "", host)
        try:
            return ip_address(name.strip("[]")).is_loopback or self._public
        except ValueError:
            return name in self._names


async def _whole_body(receive: Receive) -> Message:
    body = b""
    try:
        async with asyncio.timeout(PATIENCE):
            while True:
                message = await receive()
                if message["type"] != "http.request":
                    raise HTTPException(400, "the request was cut short")
                body += message.get("body", b"")
                if len(body) > MAX_BODY:
                    raise HTTPException(413, f"a request may hold {MAX_BODY} bytes at most")
                if not message.get("more_body"):
                    return {**message, "body": body}
    except TimeoutError:
        raise HTTPException(408, "the request came too slowly", {"Connection": "close"}) from None
