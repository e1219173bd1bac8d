"""Hosts' own protocols across chains: Debian's dnsmasq, dhcpcd, keepalived and FRR, in stock Mininet."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.machine import absent
from tests.stock import pings, stock, wait_state

pytestmark = [pytest.mark.lab, pytest.mark.needs("dnsmasq", "busybox")]

DAEMONS = Path(sys.prefix) / "daemons"  # scripts/setup unpacks them here
LEASE, VIRTUAL, VIRTUAL6 = "10.0.0.50", "10.0.0.254", "fd01::fe"
SCENARIO = f"""
functions:
  fw: {{kind: firewall, max_chains: 9, rules: [{{action: drop, protocol: tcp, dst_port: 23}}]}}
chains:
  leased: {{from: {LEASE}, to: 10.0.0.1, through: [fw]}}
  virtual: {{from: 10.0.0.10, to: {VIRTUAL}, through: [fw]}}
  six: {{from: desk, to: "fd01::1", through: [fw]}}
  named: {{from: desk, to: r1, through: [fw], match: {{protocol: udp, dst_port: 67}}, priority: 1}}
  routers: {{from: 10.0.0.1, to: 10.0.0.2, through: [fw]}}
"""
DNSMASQ = (
    "dnsmasq --conf-file=/dev/null --port=0 --user=root --pid-file --leasefile-ro --no-ping "
    f"--dhcp-range={LEASE},{LEASE} --dhcp-range=fd01::,ra-only --ra-param=*,4,600 "
    "--dhcp-host=desk,10.0.0.10 --log-facility=$PWD/dhcp.log"
)
KEEPALIVED = """
global_defs {{
  vrrp_version 3
}}
vrrp_instance four {{
  interface {name}-eth0
  virtual_router_id 4
  priority {priority}
  advert_int 0.5
  virtual_ipaddress {{
    {four}/24
  }}
  virtual_ipaddress_excluded {{
    {six}/64
  }}
}}
"""
OSPF = """
interface {name}-eth0
 ip ospf hello-interval 1
 ip ospf dead-interval 4
 ip ospf retransmit-interval 3
router ospf
 network 10.0.0.0/24 area 0
 network 192.0.2.0/24 area 0
"""


def start(machine, host, program, arguments):
    libraries = ":".join(map(str, (*DAEMONS.glob("usr/lib/*-gnu"), *DAEMONS.glob("usr/lib/*-gnu/frr"))))
    [path] = {found.resolve() for found in DAEMONS.glob(f"**/{program}")}
    log = f"{host}-{path.name}.log"
    machine.mn(f"{host} env LD_LIBRARY_PATH={libraries} {path} {arguments} > {log} 2>&1 &")


def start_router(machine, name, priority):
    settings = {"name": name, "priority": priority, "four": VIRTUAL, "six": VIRTUAL6}
    (machine.folder / f"{name}.vrrp").write_text(KEEPALIVED.format(**settings))
    (machine.folder / f"{name}.ospf").write_text(OSPF.format(**settings))
    machine.mn(f"{name} mkdir /run/frr; mount --bind group /etc/group")
    start(machine, name, "sbin/keepalived", f"--dont-fork --log-console --vrrp -f $PWD/{name}.vrrp")
    start(machine, name, "lib/frr/zebra", "-u root -g root -P 0 -f /dev/null")
    machine.until(lambda: "zserv.api" in machine.mn(f"{name} ls /run/frr"), "zebra")
    start(machine, name, "lib/frr/ospfd", f"-u root -g root -P 0 -f $PWD/{name}.ospf")


def is_filtered(machine, host, address):
    """The far end refuses port 9 itself, and the firewall keeps port 23 from it."""

    def connect(port):
        return machine.mn(f"{host} timeout 1 bash -c 'echo > /dev/tcp/{address}/{port}'")

    machine.until(lambda: "refused" in connect(9), f"{host} to reach {address}")
    return "refused" not in connect(23)


def test_dhcp_slaac_vrrp_and_ospf_work_across_chains(tmp_path):
    if not DAEMONS.exists():
        absent("needs FRR, keepalived and dhcpcd; run scripts/setup --tests")
    shutil.copy(Path(__file__).with_name("office.py"), tmp_path)
    (tmp_path / "scenario.yaml").write_text(SCENARIO)
    # Installing FRR would have made this group. Only the routers see it.
    (tmp_path / "group").write_text(Path("/etc/group").read_text() + "frrvty:x:4242:root\n")
    with stock(tmp_path) as machine:
        mn = machine.mn

        def shows(line, text):
            return machine.until(lambda: re.search(text, mn(line)), f"{text!r} from `{line}`", 30)

        machine.controller.start(env={"BACKSTOP_SCENARIO": "scenario.yaml"})
        machine.agent.start("--bfd", 300)
        mn.start_script("python3", "office.py")
        wait_state(machine, "routers")
        mn(f"r1 {DNSMASQ}")
        start(machine, "laptop", "sbin/dhcpcd", "-4BL --nodelay -f /dev/null -c /bin/true laptop-eth0")
        start_router(machine, "r1", 200)
        start_router(machine, "r2", 100)

        # The client tests its address for some seconds, while a chain makes the controller look for it.
        shows("laptop ip -4 address", f"inet {LEASE}/")
        said = (tmp_path / "laptop-dhcpcd.log").read_text()
        assert "probing address" in said and "DECLINE" not in (tmp_path / "dhcp.log").read_text(), said
        assert is_filtered(machine, "laptop", "10.0.0.1")
        asked = mn("desk busybox udhcpc -n -q -t 10 -T 1 -s /bin/true -i desk-eth0 -x hostname:'desk'")
        assert "lease of 10.0.0.10" in asked  # a chain joins this client and the server by their ports

        shows("desk ip -6 address show -tentative", "inet6 fd01::.* dynamic")
        assert is_filtered(machine, "desk", "fd01::1")
        router = shows("desk ip -6 route show default", r"via (\S+)")[1]
        for address in (f"{router}%desk-eth0", "fd01::1"):
            mn("desk ip -6 neighbour flush all")
            assert pings(machine, "desk", address)
            assert " router" in mn(f"desk ip -6 neighbour show {address.partition('%')[0]}")
        assert router in mn("desk ip -6 route show default")

        shows("r1 ip route show 192.0.2.2", "via 10.0.0.2 .*proto ospf")
        shows("r2 ip route show 192.0.2.1", "via 10.0.0.1 .*proto ospf")
        assert pings(machine, "r1", "-I 192.0.2.1 192.0.2.2")
        assert machine.ask_controller("status")["chains"]["routers"]["packets"]  # OSPF's unicast

        for master, node in (("r1", "s2"), ("r2", "s3")):
            shows(f"{master} ip address", f"inet {VIRTUAL}/")
            machine.wait_status(lambda now, end=node: now["chains"]["virtual"]["path"][-1:] == [end], master)
            assert is_filtered(machine, "desk", VIRTUAL)
            assert pings(machine, "desk", VIRTUAL6)
            mac = re.search(r"link/ether (\S+)", mn(f"{master} ip link show {master}-eth0"))[1]
            assert f"{mac} router" in mn(f"desk ip -6 neighbour show {VIRTUAL6}")
            mn(f"{master} kill $(cat /run/keepalived.pid)")
        assert machine.ask_controller("status")["errors"] == 0
