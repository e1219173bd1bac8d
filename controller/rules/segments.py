"""Labelled segments from one stop of a chain to the next, with their detours.

A hop's label rides in the destination MAC address. It is a hash of all that happens to the packet from there
on. So a label never changes its meaning, segments with the same ending share rules, and none can loop.

The *path label*, in the source address, tells an instance whose packet this is. It is set where a segment
begins. The hops then say nothing of the chain, and all chains that go to the same instances share them and
their groups. The last hop sets it instead where it depends on which stop is reached.

A switch that finds a port dead cannot tell whether the link or the far switch failed. Its detour stands for
both *candidate failures*, and gives an instance up only when neither leaves it reachable. Under any one
failure, both directions therefore settle on the same instance: the first that is alive and can be reached.
On a link to another machine, that whole machine is a third candidate.

Once the only candidate left is a switch, the packet carries a *failure tag* through each instance, as its
destination address. Without it the packet would return to the dead switch for every function there, and
wait for more BFD sessions. A switch that finds an instance dead uses a tag in the same way, to say whether
the next function's instance beside it is dead too. A NAT, a `command` or an appliance may overwrite the tag,
which costs a longer detour.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

from controller.model.flows import ALWAYS, IN_PORT, Action, Bucket, Group, Placed, Rule
from controller.model.wiring import Wiring
from controller.rules.paths import Paths
from controller.rules.pipeline import HOPS, NORMAL
from placement.model.elements import Element
from topologies.network import Link

Choices = tuple[Bucket, ...]  # what a switch tries, in order; a first bucket that watches nothing always runs
Candidates = frozenset[str] | None  # what may have failed; None until the packet meets a failure


class Stop(NamedTuple):
    """An instance or a host, and the addresses that a packet must have on arrival."""

    node: str
    port: int
    rewrite: tuple[Action, ...]
    keeps_tag: bool = False  # packets leave it with the destination address that they came with
    sibling: int | None = None  # the port of the next function's first choice, if that is on the same server
    labelled: bool = False  # packets come with the first of `rewrite` done


class Segments:
    """Builds segments and collects their hops. `covers` says which failures get a detour; None is none.

    With `shared`, a segment's path label is set at its start. Hop labels begin with `prefix`.
    """

    def __init__(
        self,
        wiring: Wiring,
        paths: Paths,
        covers: Callable[[str], bool] | None = None,
        shared: bool = False,
        prefix: bytes = b"",
    ) -> None:
        self._prefix = prefix
        self._wiring, self._paths, self._covers, self._shared = wiring, paths, covers, shared
        self._labels: dict[tuple[str, tuple[Action, ...]], str] = {}
        self._searched: dict[tuple[str, tuple[Stop, ...], Candidates], Choices] = {}
        self._steps: dict[tuple[str, str, Choices], Bucket] = {}
        self.hops: list[Placed] = []
        self.touches: set[str] = set()
        # By a stop's node and rewrite: the failure tags that packets may bring there, and what each means.
        self.tags: dict[tuple[str, tuple[Action, ...]], dict[str, frozenset[str]]] = defaultdict(dict)

    def search(self, node: str, stops: tuple[Stop, ...], candidates: Candidates = None) -> Choices:
        """The shortest path to the first of the stops that some candidate failure leaves reachable."""
        first, stops = self._label_first(stops)
        choices = self._shortest(node, stops, candidates)
        return choices and first + choices

    def follow(self, node: str, links: tuple[Link, ...], stops: tuple[Stop, ...]) -> Choices:
        """The segment along given links to the first of the stops. The other stops are its standbys."""
        first, stops = self._label_first(stops)
        return first + self._follow(node, links, stops, None)

    def _label_first(self, stops: tuple[Stop, ...]) -> tuple[Choices, tuple[Stop, ...]]:
        """What to do at the start of a segment, and its stops once that is done."""
        label = stops[0].rewrite if self._shared and stops else ()
        alike = all(stop.rewrite == label for stop in stops)
        if not alike or [name for name, _ in label] != ["eth_src"]:
            return (), stops
        return (Bucket(None, label),), tuple(stop._replace(labelled=True) for stop in stops)

    def _shortest(self, node: str, stops: tuple[Stop, ...], candidates: Candidates) -> Choices:
        key = (node, stops, candidates)
        if key not in self._searched:
            self._searched[key] = self._search(node, stops, candidates)
        return self._searched[key]

    def _search(self, node: str, stops: tuple[Stop, ...], candidates: Candidates) -> Choices:
        suspects = candidates or frozenset()
        but_machines = frozenset(element for element in suspects if not element.startswith("machine:"))
        alone = [frozenset([element]) for element in sorted(suspects)]
        bans = dict.fromkeys([suspects, but_machines or suspects, *alone])
        for index, stop in enumerate(stops):
            if candidates and _port(stop.node, stop.port) in candidates:
                continue
            for banned in bans:
                if (links := self._paths.find(node, stop.node, banned)) is not None:
                    return self._follow(node, links, stops[index:], candidates)
        return ()

    def _follow(
        self, node: str, links: tuple[Link, ...], stops: tuple[Stop, ...], candidates: Candidates
    ) -> Choices:
        steps: list[tuple[str, Link, frozenset[str]]] = []
        for link in links:
            ahead = self._paths.ahead(node, link)
            self.touches |= ahead
            if candidates is None:
                steps.append((node, link, frozenset(filter(self._covers, ahead) if self._covers else ())))
            else:
                steps.append((node, link, candidates & ahead))
                candidates -= ahead
            node = link.other(node)
        choices: Choices = (_arrive(self._tagged(stops[0], candidates)),)
        if self._covers:
            choices += self._standbys(node, stops, candidates)
        for node, link, blamed in reversed(steps):
            crossing = self.step(node, link, choices)
            choices = (crossing, *(self._shortest(node, stops, blamed) if blamed else ()))
        return choices

    def _standbys(self, node: str, stops: tuple[Stop, ...], candidates: Candidates) -> Choices:
        """What to try when the first of the stops, which is on this node, is dead."""
        choices, sibling = self._shortest(node, stops[1:], candidates or frozenset()), stops[0].sibling
        if candidates is not None or sibling is None or len(choices) != 1:
            return choices
        if stops[1].node == node or not stops[1].keeps_tag:
            return choices
        both_dead = self._shortest(node, stops[1:], frozenset([_port(node, sibling)]))
        return (choices[0]._replace(watch=sibling), *both_dead)

    def _tagged(self, stop: Stop, candidates: Candidates) -> Stop:
        if not stop.keeps_tag or not candidates or any(Element(name).kind == "link" for name in candidates):
            return stop
        address = label_for(sorted(candidates))
        self.tags[stop.node, stop.rewrite][address] = candidates
        return stop._replace(rewrite=(*stop.rewrite, ("eth_dst", address)))

    def step(self, node: str, link: Link, then: Choices) -> Bucket:
        """Cross one link, to a hop that does `then`."""
        if known := self._steps.get(key := (node, link.name, then)):
            return known
        far, port = link.other(node), self._wiring.port(link, node)
        hop = (far, actions_for(then, self._wiring.port(link, far)))
        label = self._labels.get(hop)
        if label is None:
            label = self._labels[hop] = _hop_label(hop, self._prefix)
            self.hops.append((far, Rule(HOPS, NORMAL, (("eth_dst", label),), hop[1])))
        return self._steps.setdefault(key, Bucket(port, (("eth_dst", label), ("output", port))))


def _port(node: str, port: int) -> str:
    return f"port:{port}:{node}"


def label_for(meaning: object, prefix: bytes = b"") -> str:
    digest = blake2b(repr(meaning).encode(), digest_size=6).digest()
    start = prefix or bytes([digest[0] & 0xFC | 2])  # local, unicast
    return (start + digest[len(start) :]).hex(":")


_hop_label = lru_cache(maxsize=1 << 14)(label_for)  # chains share many of their hops


def _arrive(stop: Stop) -> Bucket:
    return Bucket(stop.port, (*stop.rewrite[stop.labelled :], ("output", stop.port)))


def actions_for(choices: Choices, in_port: int | None) -> tuple[Action, ...]:
    """The actions of a rule that tries the choices in order, for packets from this port."""
    if choices and choices[0].watch is None:
        return choices[0].actions + actions_for(choices[1:], in_port)
    buckets: dict[int | Group | None, Bucket] = {}
    for watch, actions in choices:
        if actions[-1] == ("output", in_port):  # OpenFlow sends a packet back only when told to
            actions = (*actions[:-1], ("output", IN_PORT))
        buckets.setdefault(watch, Bucket(watch, actions))
    if not buckets:
        return ()
    first = next(iter(buckets.values()))
    if len(buckets) == 1:
        return first.actions
    # When every port looks dead the alarm may be false, so try the first anyway.
    return (("group", Group("failover", (*buckets.values(), Bucket(ALWAYS, first.actions)))),)
