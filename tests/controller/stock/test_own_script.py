"""Discovery, and no way round a function, on a user's script. The hosts' kernels count the packets."""

import re
import shutil
from pathlib import Path

import pytest

from tests.stock import pings, stock, wait_state

pytestmark = pytest.mark.lab

SERVER = "192.168.1.100"
SCENARIO = """
functions:
  fw: {kind: firewall, rules: [{action: drop, protocol: icmp}, {action: drop, protocol: udp, dst_port: 23}]}
chains:
  staff: {from: 192.168.1.0/29, to: server, through: [fw]}
  ranged: {from: guest, to: 192.168.1.60, through: [fw], match: {protocol: udp, dst_port: 20-30}}
"""
# Sends one UDP datagram. With a MAC address it builds the frame by itself.
SEND = """
import socket, struct, sys
interface, source, target, port, *mac = sys.argv[1:]
if not mac:
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
    sender.sendto(b"hello", (target, int(port)))
    sys.exit()
header = struct.pack("!BxH4xBB2x4s4s", 0x45, 28, 64, 17, socket.inet_aton(source), socket.inet_aton(target))
checksum = 0xFFFF - sum(struct.unpack("!10H", header)) % 0xFFFF
packet = header[:10] + checksum.to_bytes(2, "big") + header[12:] + struct.pack("!4H", 4000, int(port), 8, 0)
sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
sender.bind((interface, 0))
sender.send(bytes.fromhex(mac[0].replace(":", "") + "020000000077" + "0800") + packet)
"""
PORTS = (19, 20, 23, 30, 31, 5000, 5001)


@pytest.fixture(scope="module")
def campus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campus")
    shutil.copy(Path(__file__).with_name("campus.py"), folder)
    (folder / "scenario.yaml").write_text(SCENARIO)
    (folder / "send.py").write_text(SEND)
    with stock(folder) as machine:
        machine.controller.start(env={"BACKSTOP_SCENARIO": "scenario.yaml", "BACKSTOP_HOLD_DOWN": "0.3"})
        machine.mn.start_script("python3", "campus.py")
        # With no agent there is no plan, and nobody knows which host is `server`.
        assert "backstop agent" in wait_state(machine, "staff", "down")["chains"]["staff"]["reason"]
        assert not pings(machine, "ann", SERVER, 1)
        assert pings(machine, "guest", SERVER)
        machine.agent.start("--bfd", 200)
        wait_state(machine, "staff")
        wait_state(machine, "ranged")
        yield machine


@pytest.fixture
def machine(campus):
    yield campus
    print(campus.controller.log()[-3000:])
    assert wait_state(campus, "staff")["errors"] == 0
    assert campus.ask_controller("audit")["differences"] == []


def count_arrivals(machine, host, interface=None):
    """Start afresh counting the UDP frames that reach a host's interface, whoever they are for."""
    rules = "; ".join(f"udp dport {port} counter" for port in PORTS)
    hook = f"type filter hook ingress device {interface or f'{host}-eth0'} priority 0"
    (machine.folder / "count.nft").write_text(
        f"flush ruleset\ntable netdev seen {{ chain udp_ {{ {hook}; {rules}; }}; }}\n"
    )
    assert "rror" not in machine.mn(f"{host} nft -f count.nft")


def arrivals(machine, host):
    found = re.findall(r"dport (\d+) counter packets (\d+)", machine.mn(f"{host} nft list ruleset"))
    return {int(port): int(count) for port, count in found if count != "0"}


def send(machine, host, target, port, mac="", source="-", interface=None):
    assert "Error" not in machine.mn(
        f"{host} python3 send.py {interface or f'{host}-eth0'} {source} {target} {port} {mac}"
    )


def arrives(machine, host, target, receiver, port=5000, **options):
    """Send until one arrives. Whatever was sent before it has then arrived too, or never will."""
    before = arrivals(machine, receiver).get(port, 0)

    def sent_and_seen():
        send(machine, host, target, port, **options)
        return arrivals(machine, receiver).get(port, 0) > before

    return machine.until(sent_and_seen, f"{host} to reach {receiver}", 20)


def test_hosts_behind_a_hub_and_beyond_a_router_reach_one_another(machine):
    assert pings(machine, "eve", "192.168.1.2")
    assert pings(machine, "dan", "192.168.1.60")
    assert pings(machine, "ann", "172.16.0.1")
    assert pings(machine, "far", "192.168.1.3")
    status = machine.ask_controller("status")
    assert (sorted(status["switches"]), status["links"]) == (["annex", "core", "east", "west"], 3)


@pytest.mark.parametrize("address", ["192.168.1.255", "224.0.0.251"])
def test_a_broadcast_reaches_each_host_of_its_segment_once(machine, address):
    hosts = ("bob", "cy", "server", "eve", "far")
    for host in hosts:
        count_arrivals(machine, host)
    send(machine, "ann", address, 5001)
    arrives(machine, "ann", "192.168.1.60", "eve")
    assert [arrivals(machine, host).get(5001, 0) for host in hosts] == [1, 1, 1, 1, 0]


@pytest.mark.needs("dnsmasq", "busybox")
def test_dhcp_works(machine):
    lease = "--dhcp-range=192.168.1.200,192.168.1.200 --dhcp-leasefile=/tmp/leases --no-ping"
    machine.mn(f"router dnsmasq --conf-file=/dev/null --port=0 --user=root --pid-file {lease}")
    assert "lease of 192.168.1.200" in machine.mn(
        "new busybox udhcpc -n -q -t 10 -T 1 -s /bin/true -i new-eth0"
    )


@pytest.mark.parametrize("host", ["ann", "bob", "cy", "dan"])
def test_a_prefix_that_spans_switches_is_filtered_from_each_of_its_hosts(machine, host):
    count_arrivals(machine, "server")
    arrives(machine, host, SERVER, "server")
    send(machine, host, SERVER, 23)
    arrives(machine, host, SERVER, "server")
    assert 23 not in arrivals(machine, "server")
    assert "refused" in machine.mn(f"{host} timeout 10 bash -c 'echo > /dev/tcp/{SERVER}/9'")  # both ways
    assert pings(machine, "eve", SERVER)  # it is behind dan's port, and outside the prefix


def test_a_range_of_ports_is_steered_and_its_neighbours_are_not(machine):
    def entered():
        return machine.ask_controller("status")["chains"]["ranged"]["packets"]

    count_arrivals(machine, "eve")
    arrives(machine, "guest", "192.168.1.60", "eve")
    for port in (19, 31, 23):
        send(machine, "guest", "192.168.1.60", port)
    machine.until(entered, "the count")
    assert entered() == 1
    for port in (20, 30):
        send(machine, "guest", "192.168.1.60", port)
    machine.until(lambda: entered() == 3, "both ends of the range")
    assert arrivals(machine, "eve").keys() == {19, 20, 30, 31, 5000}


def test_claimed_traffic_has_no_way_round_its_firewall(machine):
    count_arrivals(machine, "server")
    own = re.search(r"link/ether (\S+)", machine.mn("server ip link show server-eth0"))[1]
    for mac in (own, "ff:ff:ff:ff:ff:ff", "01:00:5e:00:00:01", "02:00:00:00:00:99"):
        for host in (
            "ann",
            "guest",
            "router",
        ):  # in the chain, beside it, and on a switch with none of its hosts
            send(machine, host, SERVER, 23, mac, source="192.168.1.6")
    arrives(machine, "router", SERVER, "server", mac="ff:ff:ff:ff:ff:ff", source="192.168.1.254")
    assert 23 not in arrivals(machine, "server")


def test_hosts_and_links_come_and_move_and_the_chain_stays(machine):
    instances = wait_state(machine, "staff")["chains"]["staff"]["instances"]
    count_arrivals(machine, "server")
    machine.mn(
        "py [net['core'].attach(net.addLink('cy', 'core').intf2), "
        "net['cy'].cmd('ethtool -K cy-eth1 tx off')] and None"
    )
    machine.mn(
        "cy ip address flush dev cy-eth0; ip address add 192.168.1.3/24 dev cy-eth1; ip link set cy-eth1 up"
    )
    assert not pings(machine, "cy", SERVER, 1)
    arrives(machine, "cy", SERVER, "server", interface="cy-eth1")
    send(machine, "cy", SERVER, 23, interface="cy-eth1")
    arrives(machine, "cy", SERVER, "server", interface="cy-eth1")
    assert 23 not in arrivals(machine, "server")
    machine.mn(
        "py [end.node.attach(end) for link in [net.addLink('east', 'west')] "
        "for end in (link.intf1, link.intf2)] and None"
    )
    machine.wait_status(lambda now: now["links"] == 4 and now["settled"] and not now["down"], "the new link")
    assert wait_state(machine, "staff")["chains"]["staff"]["instances"] == instances
