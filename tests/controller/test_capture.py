"""`backstop capture`, judged by Wireshark's own reader."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from select import select

import pytest

from controller.web.access import page_url
from tests.controller.live import deploy
from tests.support import backstop, wait_for

pytestmark = [pytest.mark.lab, pytest.mark.needs("tshark")]

SCENARIO = """
topology:
  nodes: {west: {}, a: {cpu: 8}, b: {cpu: 8}, east: {}}
  links: [[west, a], [a, east], {between: [west, b], delay: 3}, [b, east]]
functions: {fw: {kind: firewall}, tm: {kind: monitor}}
chains:
  web: {from: west, to: east, through: [fw, tm], match: {protocol: udp}}
"""
FIELDS = (
    "frame.interface_name",
    "frame.protocols",
    "frame.comment",
    "vlan.id",
    "udp.dstport",
    "frame.time_epoch",
)


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with deploy(tmp_path_factory.mktemp("capture"), SCENARIO, environment={"BACKSTOP_HTTP": "0"}) as found:
        wait_for(lambda: page_url(found.controller.socket), "the API")
        yield found


def environment(deployment):
    return os.environ | {
        "BACKSTOP_LAB_SOCKET": str(deployment.folder / "lab.sock"),
        "BACKSTOP_CONTROL_SOCKET": str(deployment.controller.socket),
    }


@contextmanager
def capturing(deployment, *arguments):
    command = [
        "env",
        "--default-signal=INT",
        sys.executable,
        "-m",
        "backstop",
        "capture",
        *map(str, arguments),
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(deployment), **pipes) as process:
        try:
            assert b"capturing at" in process.stderr.readline()
            yield process
        finally:
            process.kill()


def send(deployment, ports, tag=b""):
    """One datagram through the chain to each port."""
    source, target = deployment.lab.hosts["west"][0], deployment.lab.hosts["east"][0]
    macs = bytes.fromhex((target.mac + source.mac).replace(":", ""))
    addresses = socket.inet_aton(source.ipv4) + socket.inet_aton(target.ipv4)
    start = bytes.fromhex("4500001c 00000000 4011")
    checksum = -int.from_bytes(start + addresses) % 0xFFFF
    ip = b"\x08\x00" + start + checksum.to_bytes(2) + addresses
    with source.namespace.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
        for port in ports:
            udp = b"\x9c\x40" + port.to_bytes(2) + b"\x00\x08\x00\x00"
            raw.sendto(macs + tag + ip + udp, (source.interface, 0))


def read(data):
    fields = [word for field in FIELDS for word in ("-e", field)]
    done = subprocess.run(
        ["tshark", "-n", "-r", "-", "-T", "fields", *fields], input=data, capture_output=True, check=True
    )
    return [line.split("\t") for line in done.stdout.decode().splitlines()]


def test_a_link_shows_its_packets_with_chain_and_stage_until_ctrl_c(deployment, tmp_path):
    file = tmp_path / "link.pcapng"
    with capturing(deployment, "link:a,west", "--out", file, "--json") as process:
        send(deployment, [5001, 5002], tag=bytes.fromhex("81000007"))
        wait_for(lambda: file.read_bytes().count(b"Chain web") == 2, "both packets")
        process.send_signal(signal.SIGINT)
        summary = json.loads(process.communicate(timeout=60)[0])
    packets = read(file.read_bytes())
    assert (process.returncode, summary["packets"]) == (0, len(packets))
    ours = [packet for packet in packets if packet[0] == "west > a" and packet[4]]
    assert [packet[3:5] for packet in ours] == [["7", "5001"], ["7", "5002"]]
    assert all(
        re.fullmatch(r"Chain web, .* stage 1\b.* Into a: .* to fw-1 at a\.", packet[2]) for packet in ours
    )


def test_an_instance_is_captured_to_standard_output_up_to_a_count(deployment):
    with capturing(deployment, "tm-1", "--out", "-", "--count", 4) as process:
        send(deployment, range(5001, 5011))
        packets = read(process.communicate(timeout=60)[0])
    assert len(packets) == 4
    assert all(re.fullmatch(r"Chain web, forward, .* stage 2, tm\.", packet[2]) for packet in packets)
    assert packets[0][0::4] == ["into tm-1", "5001"]
    assert [packet[5] for packet in packets] == sorted(packet[5] for packet in packets)


def test_bfd_is_kept_only_when_asked_for(deployment):
    with (
        capturing(deployment, "west,a", "--out", "-") as plain,
        capturing(deployment, "west,a", "--out", "-", "--all", "--seconds", 2.5) as whole,
    ):
        kept = read(whole.communicate(timeout=60)[0])
        plain.send_signal(signal.SIGINT)
        usual = read(plain.communicate(timeout=60)[0])
    assert {packet[0] for packet in kept if "bfd" in packet[1]} == {"west > a", "a > west"}
    assert not [packet for packet in usual if packet[1].endswith(("bfd", "lldp")) or "check" in packet[2]]


def test_an_unknown_place_leaves_the_file_alone(deployment, tmp_path):
    (file := tmp_path / "old.pcapng").write_text("old")
    done = backstop("capture", "fw1", "--out", file, env=environment(deployment))
    assert (done.returncode, file.read_text()) == (2, "old")
    assert "did you mean 'fw-1'?" in done.stderr


def test_an_earlier_capture_is_kept_under_a_numbered_name(deployment, tmp_path):
    (tmp_path / "link.1.pcapng").write_text("oldest")
    (file := tmp_path / "link.pcapng").write_text("old")
    done = backstop("capture", "link:west,a", "--seconds", 0.1, "--out", file, env=environment(deployment))
    assert "the earlier link.pcapng is kept as link.2.pcapng" in done.stderr
    assert [(tmp_path / f"link.{number}.pcapng").read_text() for number in (1, 2)] == ["oldest", "old"]
    assert file.read_bytes().startswith(b"\n\r\r\n")


def test_a_detour_keeps_its_meaning_after_the_chain_has_moved(deployment):
    def moved():
        return "b" in deployment.call("status")["chains"]["web"]["path"]

    def arrives():
        send(deployment, [5002])
        return select([receiver], [], [], 0.05)[0]

    receiver = deployment.lab.hosts["east"][0].namespace.socket(socket.AF_INET, socket.SOCK_DGRAM)
    receiver.bind(("", 5002))
    before = len(deployment.lab.switches["west"].live_ports())
    with receiver, capturing(deployment, "west,b", "--out", "-") as process:
        process.send_signal(signal.SIGSTOP)  # so that it reads the packet only after the move
        deployment.controller.freeze()
        deployment.lab.fail("link:west,a")
        wait_for(lambda: len(deployment.lab.switches["west"].live_ports()) == before - 1, "the cut")
        wait_for(arrives, "the detour")  # the switch's cached flows use the dead port for a moment longer
        send(deployment, [5001])
        deployment.controller.thaw()
        wait_for(moved, "the move")
        process.send_signal(signal.SIGCONT)
        process.send_signal(signal.SIGINT)
        packets = read(process.communicate(timeout=60)[0])
    [comment] = [packet[2] for packet in packets if packet[0::4] == ["west > b", "5001"]]
    assert re.match(r"Chain web, .* stage 1\b.* Into b: a hop of a ", comment)
