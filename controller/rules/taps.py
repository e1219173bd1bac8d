"""Taps. The switch beside a tap sends it a copy of each packet, and sends the packet itself on.

A tap is a stop like any other, with standbys. But the packet does not wait to come out of it, so the stop
must hold the choices that follow. No rule takes what a tap sends back, so that is dropped.
"""

from __future__ import annotations

from controller.model.flows import Bucket, Group
from controller.rules.segments import Choices, Segments, Stop, actions_for
from topologies.network import Link

_ONWARD = "onward"  # not an OpenFlow action: `with_copies` replaces it


def as_tap(stop: Stop, onward: Choices) -> Stop:
    return stop._replace(rewrite=(*stop.rewrite, (_ONWARD, onward)))


def with_copies(choices: Choices, in_port: int | None) -> Choices:
    """The choices for packets from this port, with each arrival at a tap as a group that copies."""
    return tuple(_copying(bucket, in_port) for bucket in choices)


def _copying(bucket: Bucket, in_port: int | None) -> Bucket:
    if len(bucket.actions) < 2 or bucket.actions[-2][0] != _ONWARD:
        return bucket
    *rewrite, (_, onward), output = bucket.actions
    original = actions_for(with_copies(onward, in_port), in_port)
    both = Group("all", (Bucket(None, (*rewrite, output)), Bucket(None, original)))
    return Bucket(bucket.watch, (("group", both),))


class TappedSegments(Segments):
    """The segments of a chain that has taps."""

    def step(self, node: str, link: Link, then: Choices) -> Bucket:
        return super().step(node, link, with_copies(then, self._wiring.port(link, link.other(node))))
