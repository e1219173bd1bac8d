"""One deployment's keys in etcd, and the controller's state among them."""

from __future__ import annotations

import logging
import os
import zlib
from base64 import b64decode, b64encode
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from controller.runtime.cluster.access import Access
from controller.runtime.store import decode, encode
from topologies.errors import InputError

if TYPE_CHECKING:
    from controller.runtime.cluster.members import Members
    from controller.runtime.store import Stored as State

READ_SECONDS, WRITE_SECONDS = 0.5, 3.0  # for each member; a write waits for disks
_SAVES_PER_COMPACTION = 10


class EtcdError(InputError):
    """etcd refused a request, or no member answered it. The message says which, and why."""


def _text(data: bytes) -> str:
    return b64encode(data).decode()


@cache
def _members(access: Access, _pid: int) -> Members:
    """Kept outside `Etcd`, so that it can be pickled. Processes must not share connections."""
    from controller.runtime.cluster.members import Members

    return Members(access)


@dataclass(frozen=True)
class Etcd:
    """The keys under `/backstop/NAME/`. Every method raises EtcdError when it gets no result."""

    access: Access

    @classmethod
    def parse(cls, setting: str) -> Etcd:
        """`URL[,URL...]`. A path names the deployment. The login and TLS files come from the environment."""
        return cls(Access.read(setting))

    @property
    def prefix(self) -> str:
        return f"/backstop/{self.access.name}/"

    def call(self, method: str, timeout: float = READ_SECONDS, **body: Any) -> Any:
        # Imported late, so that a controller without etcd does not load an HTTP client.
        from controller.runtime.cluster.members import RefusedError, UnreachableError

        try:
            return _members(self.access, os.getpid()).call(method, body, timeout)
        except RefusedError as error:
            raise EtcdError(f"etcd refused the request: {error}") from None
        except UnreachableError as error:
            raise EtcdError(str(error)) from None

    def key(self, name: str) -> str:
        return _text((self.prefix + name).encode())

    def get(self, name: str, timeout: float = READ_SECONDS, **options: Any) -> dict[str, Any] | None:
        return next(iter(self.call("kv/range", timeout, key=self.key(name), **options).get("kvs", ())), None)

    def put_if(
        self, generation: int, name: str, value: bytes, lease: str = "0", replacing: int = 0
    ) -> int | None:
        """Write, and return the new revision. Returns None, and writes nothing, unless both of these hold:

        the leader key was made at revision `generation`, and key `name` was last written at revision
        `replacing`. Revision 0 means that there is no such key.
        """
        conditions = [
            {"key": self.key("leader"), "target": "CREATE", "create_revision": generation},
            {"key": self.key(name), "target": "MOD", "mod_revision": replacing},
        ]
        put = {"request_put": {"key": self.key(name), "value": _text(value), "lease": lease}}
        answer = self.call("kv/txn", WRITE_SECONDS, compare=conditions, success=[put])
        return int(answer["header"]["revision"]) if answer.get("succeeded") else None


@dataclass(frozen=True)
class EtcdStore:
    """The controller's state, which only the leader of this generation can write."""

    etcd: Etcd
    generation: int

    def load(self) -> State | None:
        found, where = self.etcd.get("state", WRITE_SECONDS), f"etcd key {self.etcd.prefix}state"
        try:
            return decode(zlib.decompress(b64decode(found.get("value", ""))), where) if found else None
        except zlib.error as error:
            raise InputError(
                f"{where}: not a controller's state: {error}; delete it to start afresh"
            ) from None

    def save(self, state: State) -> None:
        value = zlib.compress(encode(state))
        while True:
            # A write names the revision that it replaces. Otherwise a member that froze while it held
            # one of our writes could apply it on waking, over a newer state.
            stored = self.etcd.get("state", WRITE_SECONDS, keys_only=True) or {}
            revision = int(stored.get("mod_revision", 0))
            if self.etcd.put_if(self.generation, "state", value, replacing=revision):
                break
            leader = self.etcd.get("leader", WRITE_SECONDS)
            if not leader or int(leader["create_revision"]) != self.generation:
                raise InputError("another controller leads now")
        if self.etcd.access.compact and revision and int(stored["version"]) % _SAVES_PER_COMPACTION == 0:
            self._compact(revision)

    def _compact(self, revision: int) -> None:
        """By default etcd keeps every old value, until its quota is full and it refuses all writes."""
        try:
            self.etcd.call("kv/compaction", WRITE_SECONDS, revision=revision)
        except EtcdError as error:
            if "has been compacted" not in str(error):  # the state is stored, so this is only a warning
                logging.getLogger(__name__).warning("etcd's history was not compacted: %s", error)
