"""Leadership by lease. The revision at which the leader's key was made is its generation."""

from __future__ import annotations

import os
import socket

from controller.runtime.cluster.etcd import WRITE_SECONDS, Etcd

_LEASE = 2  # seconds: the least that etcd grants with its default election timeout


class Election:
    """One controller's candidacy. Call `step` several times a second, or the lease runs out."""

    def __init__(self, etcd: Etcd) -> None:
        self.etcd = etcd
        self.generation = 0  # of the last leader seen
        self._lease: str | None = None

    def step(self) -> bool:
        """Renew our lease, or stand if nobody leads. Returns whether we lead; raises EtcdError if unknown."""
        if self._lease and int(self.etcd.call("lease/keepalive", ID=self._lease).get("TTL", 0)) <= 0:
            self._lease = None
        if leader := self.etcd.get("leader"):
            self.generation = int(leader["create_revision"])
            if leader.get("lease") != self._lease:
                self._lease = None
            return self._lease is not None
        # Kept before the claim is made: if its answer is lost, the next step finds out who won.
        self._lease = lease = self.etcd.call("lease/grant", WRITE_SECONDS, TTL=_LEASE)["ID"]
        won = self.etcd.put_if(0, "leader", f"{socket.gethostname()}:{os.getpid()}".encode(), lease)
        self.generation = won or self.generation
        return won is not None

    def resign(self) -> None:
        """Give up the lease, so that another controller need not wait for it to run out."""
        lease, self._lease = self._lease, None
        if lease:
            self.etcd.call("kv/lease/revoke", ID=lease)  # etcd 3.3 has only this spelling of the path
