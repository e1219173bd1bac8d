"""Keeps the connections of each path label the same in every live instance that holds it.

No instance is the master. Switches change instance on their own, so events are taken from whichever
has any. Only the connections' tuples are kept here. Their state is read from a live instance, one connection
at a time, because the kernel walks the whole machine's table to list even an empty one.

Each stage has its own conntrack zone. That keeps a shared standby's chains apart, and lets one instance
appear twice in a chain. Every 10 s each entry's remaining life is copied, so that copies of a busy connection
do not expire. When the kernel's queue of changes overflows, that instance's whole table is copied. A
deletion may then be missed, and the entry stays until it times out.

Other machines' agents are peers. Each says which path labels it holds, and is sent the same changes and
comparisons as a holder here. Whenever a connection to a peer is made, both sides offer all that they have.

A dead instance gives nothing more, not even changes that it had already queued, and is repaired empty. A hung
one only stops forwarding, and stays up to date for its return.
"""

from __future__ import annotations

import logging
import os
import select
import threading
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, takewhile
from typing import Any

from vnf_agent.functions.conntrack import ESTABLISHED, Entry, Table
from vnf_agent.functions.kind import Slots

__all__ = ["StateSync"]

_log = logging.getLogger(__name__)

_SLACK = 2  # seconds by which timeouts, which the kernel rounds down, may differ
_STEP = 16  # connections compared between looks at the events
_BACKLOG = 50_000  # more events than can be waiting; a flood must not keep a caller for ever
_PATIENCE = 30  # seconds for the peers to fill a new instance; one that is cut off is dropped much sooner

_Key = tuple[int, int, bytes]  # a path label, an address family and a connection's original tuple
_Send = Callable[[Any], None]  # it takes a message for a peer, and does not wait


@dataclass
class _Peer:
    """Another machine's agent."""

    holds: Set[int] = frozenset()  # the names of its path labels
    shared: dict[int, int] = field(default_factory=dict)  # one of those for each path label that we know
    told: Set[int] | None = None  # the names that we last said we hold
    owed: int = 0  # of our requests to be filled, those that it has yet to answer


class StateSync:
    """Forwards changes as they happen, and compares the copies of each connection every `period` seconds.

    Packets prolong a connection's life without any event, so the period must be well under the shortest
    timeout of a connection in use, which is 30 s.
    """

    def __init__(self, period: float = 10.0) -> None:
        self._period = period
        self._lock = threading.RLock()
        self._path_labels: dict[Table, dict[int, int]] = {}  # by zone
        self._holders: dict[int, dict[Table, int]] = {}  # by path label; the values are zones
        self._tables: dict[int, Table] = {}  # by file descriptor
        self._due: OrderedDict[_Key, float] = OrderedDict()  # when to compare each next, soonest first
        self._joined: set[int] = set()  # path labels with a holder that has yet to be filled
        self._hitless: Set[int] = frozenset()  # path labels whose packets cross two holders at once
        self._overrun: set[Table] = set()
        self._names: Mapping[int, int] = {}  # path labels, by the names that all machines have for them
        self._peers: dict[_Send, _Peer] = {}
        self._filled = threading.Condition(self._lock)
        self._poll = select.epoll()
        self._stop = os.eventfd(0)
        self._poll.register(self._stop, select.EPOLLIN)
        self._thread = threading.Thread(target=self._run, name="state sync", daemon=True)
        self._thread.start()

    def assign(self, table: Table, zones: Slots, hitless: Set[int] = frozenset()) -> None:
        """Say which path labels a table holds, and in which of its zones. Some may be `hitless`."""
        with self._lock:
            self._hitless = self._hitless - zones.keys() | hitless
            if table in self._path_labels:
                self._forward(table, _BACKLOG)
            else:
                self._tables[table.fileno()] = table
                self._poll.register(table, select.EPOLLIN)
            self._joined |= zones.keys() - self._vacate(table)
            self._path_labels[table] = {zone: path_label for path_label, zone in zones.items()}
            for path_label, zone in zones.items():
                self._holders.setdefault(path_label, {})[table] = zone

    def learn(self, table: Table) -> None:
        """Take note of the connections that a table had before we knew it. `copy_now` passes them on."""
        with self._lock:
            for entry in table.dump():
                if (path_label := self._path_labels[table].get(entry.zone)) is not None:
                    self._due.setdefault(
                        (path_label, entry.family, entry.original), time.monotonic() + self._period
                    )

    def remove(self, table: Table) -> None:
        """Forget a table, with its unread events."""
        with self._lock:
            if self._tables.pop(table.fileno(), None) and not self._poll.closed:
                self._poll.unregister(table)
            self._vacate(table)
            self._overrun.discard(table)

    def copy_now(self) -> None:
        """Return once every holder of a path label has the connections that any of them had at the call."""
        with self._lock:
            self._forward_all(_BACKLOG)
            self._catch_up()
            keys = [key for key in self._due if key[0] in self._joined] if self._joined else []
            self._announce(self._joined)
            self._joined.clear()
        self._fill(keys, ())
        with self._lock:
            self._filled.wait_for(lambda: not any(peer.owed for peer in self._peers.values()), _PATIENCE)

    def _fill(self, keys: Sequence[_Key], peers: Sequence[_Send]) -> None:
        for start in range(0, len(keys), _STEP):
            with self._lock:
                self._forward_all(_STEP)
                self._offer(keys[start : start + _STEP], peers)

    def know_as(self, names: Mapping[int, int]) -> None:
        """Say which path label is meant by each name that a peer may use."""
        with self._lock:
            self._names = names
            self._match_names()

    def add_peer(self, send: _Send) -> None:
        with self._lock:
            self._peers[send] = _Peer()
            self._announce(frozenset())

    def remove_peer(self, send: _Send) -> None:
        with self._lock:
            self._peers.pop(send, None)
            self._filled.notify_all()

    def hear(self, send: _Send, message: Any) -> None:
        """Take a message from the peer that `send` leads to."""
        kind, body = message
        with self._lock:
            if kind == "changes":
                self._spread(None, map(_decode, body))
            elif kind == "offers":
                offered = self._by_key(None, map(_decode, body))
                for key in offered:
                    self._due.setdefault(key, time.monotonic() + self._period)
                self._compare(list(offered), offered)
            elif kind == "filled":
                self._peers[send].owed -= 1
                self._filled.notify_all()
            if kind != "holds":
                return
            self._peers[send].holds = set(body["all"])
            self._match_names()
            wanted = {self._names.get(name) for name in body["new"]}
            keys = [key for key in self._due if key[0] in wanted]
        self._fill(keys, [send])
        send(("filled", None))

    def _announce(self, joined: Set[int]) -> None:
        """Tell the peers what we hold, and ask for the connections of what is new here."""
        held = {name for name, path_label in self._names.items() if path_label in self._holders}
        for send, peer in self._peers.items():
            new = [name for name in held if name not in (peer.told or ()) or self._names[name] in joined]
            if new or held != peer.told:
                peer.told, peer.owed = held, peer.owed + 1
                send(("holds", {"all": list(held), "new": new}))

    def _match_names(self) -> None:
        for peer in self._peers.values():
            peer.shared = {self._names[name]: name for name in peer.holds if name in self._names}

    def _tell(self, kind: str, entries: Mapping[_Key, Entry], peers: Iterable[_Send]) -> None:
        for send in peers:
            shared = self._peers[send].shared
            if own := [_encode(entry, shared[key[0]]) for key, entry in entries.items() if key[0] in shared]:
                send((kind, own))

    def close(self) -> None:
        if not self._poll.closed:
            os.eventfd_write(self._stop, 1)
            self._thread.join()
            with self._lock:
                self._poll.close()
            os.close(self._stop)

    def _vacate(self, table: Table) -> set[int]:
        path_labels = set(self._path_labels.pop(table, {}).values())
        for path_label in path_labels:
            del self._holders[path_label][table]
            if not self._holders[path_label]:
                del self._holders[path_label]
        return path_labels

    def _run(self) -> None:
        with suppress(PermissionError):  # this thread's work is brief, and a delay widens the window of loss
            os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
        pause = self._period
        while self._stop not in dict(self._poll.poll(pause)):
            with self._lock:
                try:
                    self._forward_all(4 * _STEP)
                    self._catch_up()
                    self._offer(self._overdue(), self._peers)
                except OSError as error:
                    _log.warning("connection state could not be copied: %s", error)
                soonest = next(iter(self._due.values()), float("inf"))
            pause = min(max(soonest - time.monotonic(), 0.001), self._period / 10)

    def _overdue(self) -> list[_Key]:
        now = time.monotonic()
        return list(takewhile(lambda key: self._due[key] <= now, islice(self._due, _STEP)))

    def _forward_all(self, most: int) -> None:
        for ready, _ in self._poll.poll(0):
            if ready != self._stop:
                self._forward(self._tables[ready], most)

    def _forward(self, table: Table, most: int) -> Iterable[_Key]:
        """Pass on a table's events, and return the connections that they were about."""
        entries, is_complete = table.events(most)
        if not is_complete:
            self._overrun.add(table)
        return self._spread(table, entries)

    def _catch_up(self) -> None:
        """Copy every entry of a table whose events were lost. It carries the traffic, so it is right."""
        for table in list(self._overrun):
            self._forward(table, _BACKLOG)
            self._overrun.discard(table)
            self._spread(table, table.dump())

    def _by_key(self, source: Table | None, entries: Iterable[Entry]) -> dict[_Key, Entry]:
        """The latest entry of each connection. With no `source` they are a peer's, with names as zones."""
        path_labels, latest = self._path_labels[source] if source else self._names, dict[_Key, Entry]()
        for entry in entries:
            if (path_label := path_labels.get(entry.zone)) in self._holders:
                key = (path_label, entry.family, entry.original)
                stateless = key in latest and not entry.tcp_state
                latest[key] = entry._replace(tcp_state=latest[key].tcp_state) if stateless else entry
        return latest

    def _spread(self, source: Table | None, entries: Iterable[Entry]) -> Iterable[_Key]:
        latest = self._by_key(source, entries)
        if source:  # every agent tells every other, so none passes on what it hears
            self._tell("changes", latest, self._peers)
        writes = defaultdict(list)
        for key, entry in latest.items():
            # Where both holders see the packets, the slower one must not set the faster one's state back.
            passing = key[0] in self._hitless and entry.tcp_state not in (b"", ESTABLISHED)
            write = Table.create if passing and not entry.deleted else Table.store
            self._due.setdefault(key, time.monotonic() + self._period)
            for table, zone in self._holders[key[0]].items():
                if table is not source:
                    writes[table, write].append(entry._replace(zone=zone))
        for (table, write), copies in writes.items():
            write(table, copies)
        return latest

    def _offer(self, keys: Sequence[_Key], peers: Iterable[_Send]) -> None:
        """Compare these connections here, and have the peers compare theirs with the result."""
        for key in keys:
            self._due.pop(key, None)
        best = self._compare(keys, {})
        self._due.update(dict.fromkeys(best, time.monotonic() + self._period))
        self._tell("offers", best, peers)

    def _compare(self, keys: Sequence[_Key], offered: Mapping[_Key, Entry]) -> dict[_Key, Entry]:
        """Give every holder these connections, each with the longest life that any, or a peer, gives it."""
        asked: dict[Table, dict[_Key, int]] = defaultdict(dict)
        for key in keys:
            for table, zone in self._holders.get(key[0], {}).items():
                asked[table][key] = zone
        held: dict[Table, dict[_Key, Entry]] = {}
        for table, zones in asked.items():
            found = table.fetch([Entry(zone, key[1], key[2]) for key, zone in zones.items()])
            held[table] = {key: entry for key, entry in zip(zones, found, strict=True) if entry}
        everything = [item for entries in (offered, *held.values()) for item in entries.items()]
        best = dict(sorted(everything, key=lambda item: item[1].timeout))
        for table in asked:
            for key in self._forward(table, _BACKLOG):  # events may be later than what was fetched
                best.pop(key, None)
        for table, zones in asked.items():
            missing, short, behind = [], [], []
            for key in zones.keys() & best.keys():
                entry, own = best[key]._replace(zone=zones[key]), held[table].get(key)
                if not own and entry.timeout:
                    missing.append(entry)
                elif own and own.tcp_state == entry.tcp_state and own.timeout + _SLACK < entry.timeout:
                    short.append(entry)
                elif own and own.tcp_state < entry.tcp_state == ESTABLISHED:  # it missed the handshake's end
                    behind.append(entry)
            table.create(missing)
            table.prolong(short)
            table.store(behind)
        return best


def _encode(entry: Entry, name: int) -> list[Any]:
    return [part.hex() if isinstance(part, bytes) else part for part in entry._replace(zone=name)]


def _decode(parts: list[Any]) -> Entry:
    fields: list[Any] = [bytes.fromhex(part) if isinstance(part, str) else part for part in parts]
    return Entry(*fields)
