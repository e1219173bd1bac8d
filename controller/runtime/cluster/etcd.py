"""One deployment's keys in etcd, and the controller's state among them."""

from __future__ import annotations

import os
import zlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from controller.runtime.cluster.access import Access
from controller.runtime.cluster.delta import difference, patched
from controller.runtime.cluster.history import compact
from controller.runtime.store import decode, encode
from topologies.errors import InputError

if TYPE_CHECKING:
    from controller.runtime.cluster.members import Members
    from controller.runtime.store import Stored as State

READ_SECONDS, WRITE_SECONDS = 0.5, 3.0  # for each member; a write waits for disks
_SAVES_PER_COMPACTION = 10
_BASE_PER_DELTA = 16  # a new base is written once a delta would be more than this part of it
_DELTA = b"delta:"  # how a state begins, unless it is a whole document, which zlib begins with "x"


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
            doubt = "the write may still take effect: " if "compare" in body else ""
            raise EtcdError(f"{doubt}{error}") from None

    def key(self, name: str) -> str:
        return _text((self.prefix + name).encode())

    def get(self, name: str, timeout: float = READ_SECONDS, **options: Any) -> dict[str, Any] | None:
        return next(iter(self.call("kv/range", timeout, key=self.key(name), **options).get("kvs", ())), None)

    def put_if(
        self,
        generation: int,
        name: str,
        value: bytes,
        lease: str = "0",
        replacing: int = 0,
        along: Mapping[str, bytes] | None = None,
    ) -> int | None:
        """Write, and return the new revision. Returns None, and writes nothing, unless both of these hold:

        the leader key was made at revision `generation`, and key `name` was last written at revision
        `replacing`. Revision 0 means that there is no such key. The keys of `along` are written too.
        """
        conditions = [
            {"key": self.key("leader"), "target": "CREATE", "create_revision": generation},
            {"key": self.key(name), "target": "MOD", "mod_revision": replacing},
        ]
        puts = [
            {"request_put": {"key": self.key(key), "value": _text(data), "lease": lease}}
            for key, data in {name: value, **(along or {})}.items()
        ]
        answer = self.call("kv/txn", WRITE_SECONDS, compare=conditions, success=puts)
        return int(answer["header"]["revision"]) if answer.get("succeeded") else None


@dataclass(frozen=True)
class EtcdStore:
    """The controller's state, which only the leader of this generation can write.

    Key `base` holds an earlier state, and key `state` holds the difference from it.
    """

    etcd: Etcd
    generation: int

    def load(self) -> State | None:
        (found, base), where = self._read(), f"etcd key {self.etcd.prefix}state"
        if not found:
            return None
        value = b64decode(found.get("value", ""))
        try:
            if value.startswith(_DELTA):
                return decode(patched(zlib.decompress(base), value.removeprefix(_DELTA)), where)
            return decode(zlib.decompress(value), where)
        except zlib.error as error:
            raise InputError(
                f"{where}: not a controller's state: {error}; delete it to start afresh"
            ) from None

    def save(self, state: State) -> None:
        document = encode(state)
        while True:
            # A write names the revision that it replaces. Otherwise a member that froze while it held
            # one of our writes could apply it on waking, over a newer state.
            stored, base = self._read()
            revision, along = int(stored.get("mod_revision", 0)), {}
            delta = difference(zlib.decompress(base), document) if stored and base else None
            if not delta or len(delta) * _BASE_PER_DELTA > len(base):
                delta, along = difference(document, document), {"base": zlib.compress(document)}
            if self.etcd.put_if(self.generation, "state", _DELTA + delta, replacing=revision, along=along):
                break
            leader = self.etcd.get("leader", WRITE_SECONDS)
            if not leader or int(leader["create_revision"]) != self.generation:
                raise InputError("another controller leads now")
        setting = self.etcd.access.compact
        if setting != "off" and revision and int(stored["version"]) % _SAVES_PER_COMPACTION == 0:
            compact(partial(self.etcd.call, timeout=WRITE_SECONDS), revision, others_too=setting == "on")

    def _read(self) -> tuple[dict[str, Any], bytes]:
        """Key `state` as etcd describes it, and the value that `base` has at the same moment."""
        reads = [{"request_range": {"key": self.etcd.key(name)}} for name in ("state", "base")]
        answers = self.etcd.call("kv/txn", WRITE_SECONDS, success=reads)["responses"]
        state, base = (answer["response_range"].get("kvs", [{}])[0] for answer in answers)
        return state, b64decode(base.get("value", ""))
