"""A user's Mininet script, for test_live.py. Its judges are ping, Open vSwitch and its own process."""

import asyncio
import json
import os
import resource
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

import backstop

FUNCTIONS = {
    "fw": {"kind": "firewall"},
    "ids": {"kind": "ids", "signatures": [{"name": "word", "content": "evil"}]},
}


def process_state():
    children = {
        pid for task in Path("/proc/self/task").iterdir() for pid in (task / "children").read_text().split()
    }
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD)]
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    return children, handlers, limit, dict(os.environ), os.nice(0), threading.active_count()


def command(*words):
    return subprocess.run([sys.executable, "-m", "backstop", *words], capture_output=True, text=True)


def pings(net, *options):
    return net["h1"].pexec(["ping", "-c1", "-W2", *options, net["h2"].IP()])[2] == 0


def ports(net):
    return [switch.vsctl("list-ports", switch) for switch in net.switches]


def look_inside(net, live):
    firewall, ids = live.wait("web")["instances"]
    assert pings(net, "-p", b"evil".hex())
    assert "word: 10.0.0.1 > 10.0.0.2" in command("logs", ids).stdout
    assert "word" in command("stats", ids).stdout and firewall in command("stats").stdout
    live.set_function("fw", {"rules": [{"action": "drop", "protocol": "icmp"}]})
    assert not pings(net)
    assert json.loads(command("stats", firewall, "--json").stdout)["dropped"] >= 1
    assert live.stats(firewall)["dropped"] >= 1
    live.set_function("fw", {"rules": None})
    inside = command("exec", firewall, "--", "sh", "-c", "nft list tables; exit 7")
    assert inside.returncode == 7 and "table inet function" in inside.stdout
    assert command("logs", "nobody").returncode == 2


def refuse_bad_input(net, live):
    for bad in (
        lambda: live.add_chain("bad", {"from": "h1", "to": "h2", "through": ["nothing"]}),
        lambda: live.add_chain("bad", "h1"),
        lambda: live.remove_chain("nothing"),
        lambda: live.wait("nothing"),
        lambda: live.wait("web", "happy"),
        lambda: live.fail("link:s1,s9"),
        lambda: live.measure("link:s1,s2", repeat=0),
        lambda: live.drain("h1"),
        lambda: backstop.attach(net),
    ):
        with pytest.raises(backstop.InputError):
            bad()
    with pytest.raises(TimeoutError, match="it is protected"):
        live.wait("web", "down", timeout=0.2)


def experiment(net):
    with backstop.attach(net, FUNCTIONS, bfd=200) as live:
        live.add_chain("web", {"from": "h1", "to": "h2", "through": ["fw", "ids"]})
        first, second, *_ = live.wait("web", "protected")["path"]
        link = f"link:{first},{second}"
        refuse_bad_input(net, live)
        look_inside(net, live)
        result = live.measure(link, repeat=2, seconds=0.5)
        [row] = result["summary"]
        assert (row["kind"], row["trials"], row["unrecovered"]) == ("link", 2, 0), result
        assert all(trial["happened"] and trial["chains"]["web"]["touched"] for trial in result["trials"])
        live.fail(link)
        live.wait("web", "degraded")
        assert pings(net) and not live.repair()["down"]
        for other in (backstop.connect(), backstop.connect(live.url)):
            other.set_chain("web", {"through": ["fw"]})
            assert other.trace("h1", "h2")["delivered"] and other.events()
        live.drain(link)
        assert live.status()["drained"] == [link]
        live.undrain(link)
        live.fail(link)
        raise KeyboardInterrupt


async def in_a_notebook(net):
    with pytest.raises(KeyboardInterrupt):
        experiment(net)


def main(datapath):
    net = Mininet(switch=partial(OVSSwitch, datapath=datapath))
    net.addController(controller=RemoteController, port=6653)
    s1, s2, s3 = (net.addSwitch(f"s{number}") for number in (1, 2, 3))
    for ends in ((net.addHost("h1"), s1), (net.addHost("h2"), s2), (s1, s2), (s2, s3), (s3, s1)):
        net.addLink(*ends)
    with pytest.raises(backstop.InputError, match=r"net\.start"):
        backstop.attach(net)
    net.start()
    before = process_state(), ports(net)
    with ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, in_a_notebook(net)).result()
    assert (process_state(), ports(net)) == before
    assert all(link.intf1.isUp() and link.intf2.isUp() for link in net.links)
    net.stop()


if __name__ == "__main__":
    main(sys.argv[1])
