"""The IDS's search, without a network."""

import itertools

from hypothesis import given
from hypothesis import strategies as st

from tests.vnf_agent.functions.rig import ADDRESSES, TWO, Packet
from vnf_agent.functions.inspector import ALERT, LOG_SIZE, Inspector

TEXT = b"GET /../../etc/passwd HTTP/1.1"


def inspecting(content=b"../etc/passwd", drops=True):
    log = bytearray(LOG_SIZE)
    return Inspector([(content, drops)], log), lambda: sum(alert[0] for alert in ALERT.iter_unpack(log))


def verdicts(inspector, *packets):
    return [inspector.passes(frame) for packet in packets for frame in packet.frames()]


@given(
    st.sets(st.integers(1, len(TEXT) - 1)),
    st.sampled_from([0, 2**32 - 12]),
    st.sampled_from([4, 6]),
    st.sampled_from([1, -1]),
)
def test_a_signature_is_counted_once_however_tcp_cuts_it(cuts, first, version, order):
    edges = [0, *sorted(cuts), len(TEXT)]
    segments = [
        Packet("tcp", *ADDRESSES[version][:2], sequence=(first + start) % 2**32, payload=TEXT[start:end])
        for start, end in itertools.pairwise(edges)
    ]
    inspector, alerts = inspecting(drops=False)
    assert all(verdicts(inspector, *segments[::order]))
    assert alerts() == 1


@given(st.sets(st.integers(1, len(TEXT) - 1)), st.sampled_from([0, 2**32 - 12]), st.data())
def test_no_order_or_overlap_of_segments_gets_a_signature_through(cuts, first, data):
    places = st.integers(0, len(TEXT))
    again = data.draw(st.lists(st.tuples(places, places).map(sorted), max_size=6))
    pieces = data.draw(st.permutations([*itertools.pairwise([0, *sorted(cuts), len(TEXT)]), *again]))
    inspector, _ = inspecting()
    arrived = bytearray(len(TEXT))
    for start, end in pieces:
        if all(verdicts(inspector, Packet("tcp", sequence=(first + start) % 2**32, payload=TEXT[start:end]))):
            arrived[start:end] = TEXT[start:end]
    assert b"../etc/passwd" not in arrived


def test_the_segment_that_completes_a_signature_is_dropped_each_time_it_is_sent():
    inspector, _ = inspecting()
    head, tail = Packet("tcp", payload=TEXT[:12]), Packet("tcp", sequence=13, payload=TEXT[12:])
    others = [tail.but(path_label=TWO), tail.but(src_port=9), tail.but(sequence=14)]
    assert verdicts(inspector, head, tail, tail, *others) == [True, False, False, True, True, True]


@given(st.integers(1425, 1442), st.sampled_from([4, 6]))
def test_a_signature_is_found_across_fragments(offset, version):
    inspector, _ = inspecting()
    packet = Packet("udp", *ADDRESSES[version][:2], payload=bytes(offset) + b"../etc/passwd" + bytes(500))
    assert all(verdicts(inspector, packet.but(payload=bytes(4000))))  # an earlier one with the same IP id
    assert verdicts(inspector, packet).count(False) == 1


def test_headers_and_padding_are_not_payload():
    inspector, alerts = inspecting(b"AA")
    assert inspector.passes(next(Packet(src_port=0x4141).frames()) + b"AAAA")
    assert alerts() == 0


def test_a_frame_cut_short_anywhere_does_not_stop_it():
    inspector, _ = inspecting()
    for source, target, _ in ADDRESSES.values():
        frame = next(Packet("tcp", source, target, payload=bytes(2000)).frames())
        assert all(inspector.passes(frame[:length]) for length in range(100))


def test_alerts_from_very_many_addresses_are_all_counted():
    inspector, alerts = inspecting()
    verdicts(inspector, *(Packet(src=f"10.1.{n // 256}.{n % 256}", payload=TEXT) for n in range(5000)))
    assert alerts() == 5000
