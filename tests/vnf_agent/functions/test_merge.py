"""A merge point by itself, with frames that are made by hand."""

import pytest

from placement.model.hitless import MERGE, NUMBERED
from tests.vnf_agent.functions.rig import Packet

pytestmark = pytest.mark.lab

TICK = 1 << 18  # of the clock in a packet's number


def unnumbered(packet):
    return [frame[6:12] + bytes.fromhex(NUMBERED.replace(":", "")) + frame[12:] for frame in packet.frames()]


def renumbered(frame, change):
    return frame[:8] + ((int.from_bytes(frame[8:12]) + change) % 2**32).to_bytes(4) + frame[12:]


def test_each_packet_is_delivered_once_in_any_order_and_even_after_the_sender_restarts(rig):
    far, [frame] = rig(MERGE), unnumbered(Packet())
    near = rig(MERGE)
    numbered = near.exchange([frame] * 300)
    assert len(set(numbered)) == 300 and {len(copy) for copy in numbered} == {len(frame)}
    assert far.exchange(numbered[::2] + numbered[::-1] + numbered, forward=False) == [frame] * 300
    assert (near.stats()["numbered"], far.stats()["delivered"]) == (300, 300)
    # A new sender counts from 0 again, at a later time.
    again = [renumbered(copy, -TICK) for copy in numbered]
    assert far.exchange(again * 2, forward=False) == [frame] * 300


def test_a_copy_that_has_been_held_for_long_is_dropped(rig):
    merge, frames = rig(MERGE), unnumbered(Packet())
    [numbered] = merge.exchange(frames)
    assert merge.exchange([renumbered(numbered, -40 * TICK)], forward=False) == []
    assert merge.exchange([numbered], forward=False) == frames


@pytest.mark.parametrize("ends", [("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")])
def test_fragments_with_one_number_are_each_delivered_once(rig, ends):
    merge, frames = rig(MERGE), unnumbered(Packet("udp", *ends, payload=bytes(5000)))
    [first] = merge.exchange(frames[:1])
    assert merge.exchange([first[:12] + frame[12:] for frame in frames] * 2, forward=False) == frames
