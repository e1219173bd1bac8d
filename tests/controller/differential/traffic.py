"""All of a case's flows at once, on ordinary sockets. Each is a request that the server echoes."""

import asyncio
import socket
import sys
import time
from contextlib import suppress
from itertools import count
from random import Random

from tests.controller.differential.claims import TRANSLATED

_RECEIVE_TTL = {socket.AF_INET: (0, 12), socket.AF_INET6: (41, 51)}  # IP_RECVTTL, IPV6_RECVHOPLIMIT
_ECHO_REQUEST = {socket.AF_INET: 8, socket.AF_INET6: 128}
_FILLING = Random(0).randbytes(1 << 16)
_NUMBER = 8  # bytes that begin each request
_ROUND, _LONGEST_ROUND, _PATIENCE = 0.25, 8, 60  # seconds
_QUIET_ROUNDS = 5


class Traffic:
    """What is seen of a flow is a dictionary. It is empty if nothing arrived, and has `reply` once done."""

    def __init__(self, machines):
        self._machines, self._flows = machines, machines.case.flows
        self._loop, self._numbers, self._servers = asyncio.get_running_loop(), count(), []
        self._attempts, self._arrived, self._seen = {}, set(), {}
        for protocol, host, address, port in {(f.protocol, f.server, f.target, f.port) for f in self._flows}:
            if protocol != "icmp":
                server = self._socket(protocol, host, address, port)
                serve = self._accept if protocol == "tcp" else self._echo
                self._servers.append(asyncio.create_task(serve(server)))

    async def explore(self):
        """What arrives, where that is not known ahead. It ends after some rounds that bring nothing new."""
        self._seen, quiet = {flow: {} for flow in self._flows}, 0
        while (waiting := self._unanswered(self._flows)) and quiet < _QUIET_ROUNDS:
            await self._round(waiting, [], _ROUND)
            quiet = quiet + 1 if waiting == self._unanswered(waiting) else 0
        return self._seen

    async def exchange(self, wanted):
        """What arrives by the time that each `wanted` flow has been answered twice, or has been given up.

        The other flows are sent first in every round. So they have had longer than any that was answered.
        """
        self._seen = {flow: {} for flow in self._flows}
        others = [flow for flow in self._flows if flow not in wanted]
        for _ in range(2):
            waiting, seconds, deadline = wanted, _ROUND, time.monotonic() + _PATIENCE
            while waiting and time.monotonic() < deadline:
                waiting = await self._round(waiting, others, seconds)
                seconds = min(1.5 * seconds, _LONGEST_ROUND)
            for flow in waiting:
                self._seen[flow]["given up"] = True
            if waiting:
                break
        return self._seen

    def _unanswered(self, flows):
        return [flow for flow in flows if "reply" not in self._seen[flow]]

    async def _round(self, awaited, others, seconds):
        """Try each flow once. Returns the awaited ones that were not answered."""
        tasks = {flow: asyncio.create_task(self._attempt(flow)) for flow in (*others, *awaited)}
        done, _ = await asyncio.wait([tasks[flow] for flow in awaited], timeout=seconds)
        for task in tasks.values():
            task.cancel()
        await asyncio.wait(tasks.values())
        for task in tasks.values():
            if not task.cancelled():
                task.result()  # a fault in the test itself must not pass for a lost packet
        return [flow for flow in awaited if tasks[flow] not in done]

    def _socket(self, protocol, host, address, port=0):
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        kind = socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
        number = (58 if ":" in address else 1) if protocol == "icmp" else 0
        with self._machines.inside(host):
            made = socket.socket(family, kind | socket.SOCK_NONBLOCK, number)
        made.setsockopt(*_RECEIVE_TTL[family], 1)
        made.bind((address, port))
        return made

    async def _receive(self, receiver):
        """A datagram, its sender and its TTL."""
        ready = asyncio.Event()
        self._loop.add_reader(receiver, ready.set)
        try:
            await ready.wait()
        finally:
            self._loop.remove_reader(receiver)
        data, notes, _, sender = receiver.recvmsg(1 << 16, 64)
        return data, sender, int.from_bytes(notes[0][2], sys.byteorder)

    async def _attempt(self, flow):
        number, seen = next(self._numbers), self._seen[flow]
        request = number.to_bytes(_NUMBER) + _FILLING[: flow.size - _NUMBER]
        self._attempts[number] = flow, seen
        with suppress(OSError), self._socket(flow.protocol, flow.client, flow.source) as client:
            if flow.protocol == "tcp":
                await self._loop.sock_connect(client, (flow.target, flow.port))
                seen["connected"] = True
                await self._loop.sock_sendall(client, request)
                reply = await self._read(client, len(request))
            else:
                header = bytes([_ECHO_REQUEST[client.family], *bytes(7)]) if flow.protocol == "icmp" else b""
                client.sendto(header + request, (flow.target, flow.port))
                reply = None
                # The kernel may have given this socket an earlier attempt's port, and so its late reply.
                while reply is None or int.from_bytes(reply[:_NUMBER]) in self._attempts.keys() - {number}:
                    reply, sender, ttl = await self._receive(client)
                    reply = reply[len(header) :]
                _note(seen, {"reply from": sender[0], "reply TTL": ttl})
            _note(seen, {"reply": "whole" if reply == request else "damaged"})
            return
        await asyncio.Event().wait()  # an attempt that ends is one that was answered

    async def _read(self, connection, size):
        data = b""
        while len(data) < size:
            if not (more := await self._loop.sock_recv(connection, size - len(data))):
                raise ConnectionResetError
            data += more
        return data

    def _note_request(self, data, sender, more):
        flow, seen = self._attempts[number := int.from_bytes(data[:_NUMBER])]
        _note(seen, {"request from": sender if sender == flow.source else TRANSLATED, **more})
        if number in self._arrived:
            seen["duplicated"] = True
        self._arrived.add(number)

    async def _echo(self, server):
        while True:
            with suppress(OSError):
                data, sender, ttl = await self._receive(server)
                self._note_request(data, sender[0], {"request TTL": ttl})
                server.sendto(data, sender)

    async def _accept(self, server):
        server.listen(64)
        while True:
            connection, sender = await self._loop.sock_accept(server)
            self._servers.append(asyncio.create_task(self._answer(connection, sender[0])))

    async def _answer(self, connection, sender):
        with suppress(OSError), connection:
            data = await self._read(connection, _NUMBER)
            self._note_request(data, sender, {})
            while data:
                await self._loop.sock_sendall(connection, data)
                data = await self._loop.sock_recv(connection, 1 << 16)


def _note(seen, facts):
    """A fact that differs between two attempts is kept with both of its values."""
    for name, value in facts.items():
        if seen.setdefault(name, value) != value:
            seen[f"another {name}"] = value
