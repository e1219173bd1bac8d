"""Putting the web application together, and serving it."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import FileResponse
from starlette.staticfiles import StaticFiles
from uvicorn.protocols.http.h11_impl import H11Protocol

from controller.web import changes, reads
from controller.web.context import Context
from controller.web.guard import PATIENCE, Guard, Json
from controller.web.polling import Unavailable
from topologies.errors import InputError

__all__ = ["serve"]

_STATIC = Path(__file__).parent / "static"
_MAX_CONNECTIONS = 256
_TOO_MANY = (
    b"HTTP/1.1 429 Too Many Requests\r\nContent-Type: application/json\r\nRetry-After: 5\r\n"
    b'Connection: close\r\n\r\n{"error":"too many connections are open"}\n'
)


def serve(
    listener: socket.socket, control: Path, lab: Path | None, token: str, public_host: str | None
) -> None:
    config = uvicorn.Config(
        Guard(_application(Context(control, lab)), token, public_host),
        http=_LimitedProtocol,
        ws="none",
        h11_max_incomplete_event_size=16 * 1024,
        proxy_headers=False,
        server_header=False,
        access_log=False,
        log_level="error",
    )
    _Server(config).run([listener])


class _Server(uvicorn.Server):
    def capture_signals(self) -> Any:
        return nullcontext()  # the handlers set at start-up stay


class _LimitedProtocol(H11Protocol):
    """Uvicorn accepts any number of connections, and waits for ever for a request's headers."""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        if len(self.connections) > _MAX_CONNECTIONS:
            transport.write(_TOO_MANY)
            transport.close()
        else:
            self._await_request()

    def on_response_complete(self) -> None:
        self._await_request()
        super().on_response_complete()

    def _await_request(self) -> None:
        self.loop.call_later(PATIENCE, self._close_if_idle, self.cycle)

    def _close_if_idle(self, finished: object) -> None:
        if self.cycle is finished:
            self.transport.abort()


def _application(context: Context) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        following = asyncio.create_task(context.cache.follow())
        yield
        following.cancel()

    app = FastAPI(
        title="Backstop",
        summary="Watch and change the service function chains of a running controller.",
        version="1",
        docs_url=None,  # both would load scripts from the internet
        redoc_url=None,
        default_response_class=Json,
        generate_unique_id_function=lambda route: route.name,
        lifespan=lifespan,
    )
    app.state.context = context
    app.include_router(reads.router)
    app.include_router(changes.router)
    app.mount("/static", StaticFiles(directory=_STATIC))

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html")

    for kind in (HTTPException, RequestValidationError, InputError, Unavailable):
        app.add_exception_handler(kind, _problem)
    return app


async def _problem(_: Request, error: Exception) -> Json:
    if isinstance(error, HTTPException):
        return Json({"error": error.detail}, error.status_code, error.headers)
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        if first["type"] == "json_invalid" or tuple(first["loc"]) == ("body",):
            return Json({"error": "body: expected a JSON object, with Content-Type: application/json"}, 400)
        return Json({"error": f"{'.'.join(map(str, first['loc']))}: {first['msg']}"}, 400)
    return Json({"error": str(error)}, 503 if isinstance(error, Unavailable) else 400)
