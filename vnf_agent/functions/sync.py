"""Keeps the connections of each path label the same in every live instance that holds it.

No instance is the master. Switches change instance on their own, so events are taken from whichever
has any. Only the connections' tuples are kept here. Their state is read from a live instance, one connection
at a time, because the kernel walks the whole machine's table to list even an empty one.

Each stage has its own conntrack zone. That keeps a shared standby's chains apart, and lets one instance
appear twice in a chain. Every 10 s each entry's remaining life is copied, so that copies of a busy connection
do not expire. When the kernel's queue of changes overflows, that instance's whole table is copied. A
deletion may then be missed, and the entry stays until it times out.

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
from collections.abc import Iterable, Sequence, Set
from contextlib import suppress
from itertools import islice, takewhile

from vnf_agent.functions.conntrack import ESTABLISHED, Entry, Table
from vnf_agent.functions.kind import Slots

__all__ = ["StateSync"]

_log = logging.getLogger(__name__)

_SLACK = 2  # seconds by which timeouts, which the kernel rounds down, may differ
_STEP = 16  # connections compared between looks at the events
_BACKLOG = 50_000  # more events than can be waiting; a flood must not keep a caller for ever

_Key = tuple[int, int, bytes]  # a path label, an address family and a connection's original tuple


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
            self._joined.clear()
        for start in range(0, len(keys), _STEP):
            with self._lock:
                self._forward_all(_STEP)
                self._compare(keys[start : start + _STEP])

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
        with suppress(PermissionError):  # its work is brief, and waiting widens the window of loss
            os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
        pause = self._period
        while self._stop not in dict(self._poll.poll(pause)):
            with self._lock:
                try:
                    self._forward_all(4 * _STEP)
                    self._catch_up()
                    self._compare(self._overdue())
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
        entries, whole = table.events(most)
        if not whole:
            self._overrun.add(table)
        return self._spread(table, entries)

    def _catch_up(self) -> None:
        """Copy whole any table whose events were lost. It carries the traffic, so what it has is right."""
        for table in list(self._overrun):
            self._forward(table, _BACKLOG)
            self._overrun.discard(table)
            self._spread(table, table.dump())

    def _spread(self, source: Table, entries: Iterable[Entry]) -> Iterable[_Key]:
        latest: dict[_Key, Entry] = {}
        for entry in entries:
            if (path_label := self._path_labels[source].get(entry.zone)) is not None:
                key = (path_label, entry.family, entry.original)
                stateless = key in latest and not entry.tcp_state
                latest[key] = entry._replace(tcp_state=latest[key].tcp_state) if stateless else entry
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

    def _compare(self, keys: Sequence[_Key]) -> None:
        """Give every holder these connections, each with the longest life that any of them gives it."""
        asked: dict[Table, dict[_Key, int]] = defaultdict(dict)
        for key in keys:
            for table, zone in self._holders.get(key[0], {}).items():
                asked[table][key] = zone
        held: dict[Table, dict[_Key, Entry]] = {}
        for table, zones in asked.items():
            found = table.fetch([Entry(zone, key[1], key[2]) for key, zone in zones.items()])
            held[table] = {key: entry for key, entry in zip(zones, found, strict=True) if entry}
        everything = [item for entries in held.values() for item in entries.items()]
        best = dict(sorted(everything, key=lambda item: item[1].timeout))
        for key in keys:
            self._due.pop(key, None)
            if key in best:
                self._due[key] = time.monotonic() + self._period
        for table in asked:
            for key in self._forward(table, _BACKLOG):  # events may be later than what was fetched
                best.pop(key, None)
        for table, zones in asked.items():
            missing, short = [], []
            for key in zones.keys() & best.keys():
                entry, own = best[key]._replace(zone=zones[key]), held[table].get(key)
                if not own and entry.timeout:
                    missing.append(entry)
                elif own and own.tcp_state == entry.tcp_state and own.timeout + _SLACK < entry.timeout:
                    short.append(entry)
            table.create(missing)
            table.prolong(short)
