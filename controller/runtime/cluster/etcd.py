"""The few calls needed of etcd, over its JSON gateway. The gRPC clients do not run under eventlet."""

from __future__ import annotations

import json
import urllib.request
import zlib
from base64 import b64decode, b64encode
from dataclasses import dataclass
from http.client import HTTPException
from typing import Any
from urllib.parse import urlsplit

from controller.intent import Intent
from controller.runtime.store import decode, encode
from topologies.errors import InputError


class EtcdError(InputError):
    """No member of the cluster answered."""


def _text(data: bytes) -> str:
    return b64encode(data).decode()


@dataclass(frozen=True)
class Etcd:
    endpoints: tuple[str, ...]
    prefix: str

    @classmethod
    def parse(cls, setting: str) -> Etcd:
        """`URL[,URL...]`. A path names the deployment, where several share one etcd."""
        try:
            urls = [
                urlsplit(each if "://" in each else f"http://{each}")
                for each in setting.replace(" ", "").split(",")
            ]
            valid = all(url.scheme in ("http", "https") and url.hostname and url.port for url in urls)
        except ValueError:
            valid = False
        if not valid:
            raise InputError(
                f"BACKSTOP_ETCD: expected addresses such as http://127.0.0.1:2379, found {setting!r}"
            )
        name = next(filter(None, (url.path.strip("/") for url in urls)), "default")
        return cls(tuple(f"{url.scheme}://{url.netloc}" for url in urls), f"/backstop/{name}/")

    def call(self, method: str, timeout: float = 0.5, **body: Any) -> Any:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for endpoint in self.endpoints:
            try:
                with opener.open(f"{endpoint}/v3/{method}", json.dumps(body).encode(), timeout) as response:
                    answer = json.loads(response.read())
                if "error" not in answer:
                    return answer.get("result", answer)
            except (OSError, HTTPException, ValueError):
                continue
        raise EtcdError(f"etcd at {', '.join(self.endpoints)} does not answer")

    def key(self, name: str) -> str:
        return _text((self.prefix + name).encode())

    def get(self, name: str, timeout: float = 0.5) -> dict[str, Any] | None:
        return next(iter(self.call("kv/range", timeout, key=self.key(name)).get("kvs", ())), None)

    def put_if(self, generation: int, name: str, value: bytes, lease: str = "0") -> int | None:
        """Write only if the leader key was made at `generation` (0: there is none). Returns the revision."""
        compare = {"key": self.key("leader"), "target": "CREATE", "create_revision": generation}
        put = {"request_put": {"key": self.key(name), "value": _text(value), "lease": lease}}
        answer = self.call("kv/txn", 3, compare=[compare], success=[put])
        return int(answer["header"]["revision"]) if answer.get("succeeded") else None


@dataclass(frozen=True)
class EtcdStore:
    """The controller's state, which only the leader of this generation can write."""

    etcd: Etcd
    generation: int

    def load(self) -> Intent | None:
        found, where = self.etcd.get("state", 3), f"etcd key {self.etcd.prefix}state"
        try:
            return decode(zlib.decompress(b64decode(found.get("value", ""))), where) if found else None
        except zlib.error as error:
            raise InputError(
                f"{where}: not a controller's state: {error}; delete it to start afresh"
            ) from None

    def save(self, intent: Intent) -> None:
        if self.etcd.put_if(self.generation, "state", zlib.compress(encode(intent))) is None:
            raise InputError("another controller leads now")
