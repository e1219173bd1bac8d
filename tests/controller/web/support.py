"""The real web process, in front of a scripted controller."""

import os
import random
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import asdict, replace
from itertools import pairwise
from urllib.parse import urlsplit

import httpx
from pydantic import TypeAdapter

from backstop.harness.deployment import Deployment
from controller.web.access import page_url
from placement.analysis.assess import assess
from placement.model.plan import ChainPlan, Instance, Leg, Plan, Route
from placement.model.plan_file import plan_to_json
from placement.model.scenario import Chain, FirewallRule, Function, Match, Scenario
from tests.support import diamond, wait_for
from topologies.errors import InputError
from topologies.network import Link, Network, Node
from vnf_agent.service import serving

NASTY = '<img src=x onerror="alert(1)">/$x$ \\ é'
TABLES = {
    "rules": [
        {"table": 1, "priority": 9, "match": "in_port=1", "actions": "group:7", "packets": 41}
        | {"chain": "web", "chains": ["web"], "cookie": "0x5eb", "stage": 1, "purpose": "send on to fw-1"}
    ],
    "groups": [],
    "ports": [
        {"port": 1, "peer": "west", "link": "west,north", "up": True, "rx_packets": 12, "tx_packets": 34}
    ],
}


def planned_diamond(name="web"):
    scenario = diamond()
    functions = {**scenario.functions, "mine": Function("mine", "command", command=("proxy", "--key=secret"))}
    scenario = replace(
        scenario, functions=functions, chains={name: replace(scenario.chains["web"], name=name)}
    )
    instances, routes = {}, []
    for number, node in enumerate(("north", "south"), 1):
        names = (f"fw-{number}", f"tm-{number}")
        instances |= {names[0]: Instance("fw", node, 2), names[1]: Instance("tm", node, 1)}
        there, on = Leg(("west", node), (f"west,{node}",)), Leg((node, "east"), (f"{node},east",))
        routes.append(Route(names, (there, Leg((node,)), on)))
    return scenario, assess(scenario, Plan("auto", "feasible", instances, {name: ChainPlan(tuple(routes))}))


def planned_grid(side, chains):
    """A square grid. Each chain has a firewall at its source, and goes along then up, or up then along."""
    draw = random.Random(1)
    names = {(x, y): f"s{x + 1}x{y + 1}" for x in range(side) for y in range(side)}
    steps = [(here, (here[0] + dx, here[1] + dy)) for here in names for dx, dy in ((1, 0), (0, 1))]
    network = Network.of(
        [Node(name, 16, position=at) for at, name in names.items()],
        [Link(names[here], names[there]) for here, there in steps if there in names],
    )

    def route(instance, corners):
        nodes = tuple(names[at] for at in corners)
        links = tuple(f"{a},{b}" for a, b in pairwise(nodes))
        return Route((instance,), (Leg(nodes[:1]), Leg(nodes, links)))

    wanted, instances, placed = {}, {}, {}
    for number in range(chains):
        (x0, x1), (y0, y1) = (sorted(draw.sample(range(side), 2)) for _ in "xy")
        along = [(x, y0) for x in range(x0, x1)] + [(x1, y) for y in range(y0, y1 + 1)]
        up = [(x0, y) for y in range(y0, y1)] + [(x, y1) for x in range(x0, x1 + 1)]
        name, instance = f"chain-{number}", f"fw-{number}"
        wanted[name] = Chain(name, names[x0, y0], names[x1, y1], ("fw",))
        instances[instance] = Instance("fw", names[x0, y0], 1)
        placed[name] = ChainPlan(
            (route(instance, along), route(instance, up)), delay_ms=9, availability=0.999
        )
    return Scenario(network, diamond().functions, wanted), Plan("auto", "feasible", instances, placed)


class ScriptedLab:
    """Holds the failures that it is given, and reports probes only once it has their `counts`."""

    def __init__(self):
        self.broken, self.counts = {}, None

    def traffic(self, **_):
        now = round(time.time(), 1)
        bins = [[round(now - tenths / 10, 1), *self.counts] for tenths in range(9, 2, -1) if self.counts]
        return {"interval_ms": 5, "chains": {"web": {"bins": bins, "gaps": []}} if bins else {}}

    def operations(self):
        return {
            "status": lambda: {"broken": self.broken},
            "fail": lambda spec: self.broken.update({spec: [spec] if spec.startswith("link:") else []}),
            "repair": lambda spec=None: self.broken.pop(spec) if spec else self.broken.clear(),
            "traffic": self.traffic,
        }


class ScriptedController:
    """Records what it is asked, and agrees to every change unless it has a `refusal`."""

    def __init__(self, chain="web"):
        self.scenario, self.plan = planned_diamond(chain)
        self.events, self.changes, self.reads, self.refusal = [], [], Counter(), None
        self.answer = None  # the plan that a change is answered with, if not the one in force
        self.dropped = None  # why a traced packet is dropped, if it is
        self.chain = {
            "state": "protected",
            "reason": None,
            "route": 0,
            "path": ["west", "north", "east"],
            "instances": ["fw-1", "tm-1"],
            "on_primary": True,
            "availability": self.plan.chains[chain].availability,
            "failovers": 2,
            "packets": 70,
            "confirmed_ms_ago": 400,
            "loss": 0.025,
            "warnings": [],
        }
        self.status = {
            "ready": True,
            "settled": True,
            "recovery": "in-switch",
            "role": "leader",
            "generation": 1,
            "switches": {
                node: {"connected": True, "rules": 9, "groups": 2} for node in self.scenario.network.nodes
            },
            "links": 4,
            "hosts": [],
            "down": [],
            "lossy": [],
            "replaced": [],
            "drained": [],
            "chains": {chain: self.chain},
            "notices": [],
            "errors": 0,
        }

    def happen(self, kind, **fields):
        self.events.append(
            {"id": len(self.events) + 1, "time": time.time(), "kind": kind, "text": kind, **fields}
        )

    def deploy(self, scenario, plan):
        """Report another network and plan, with every chain on its primary route."""
        self.scenario, self.plan = scenario, plan
        switch = {"connected": True, "rules": 9, "groups": 2}
        self.status = self.status | {
            "generation": self.status["generation"] + 1,
            "switches": dict.fromkeys(scenario.network.nodes, switch),
            "chains": {name: self.on_route(name, 0) for name in plan.chains},
        }

    def on_route(self, name, number):
        route = self.plan.chains[name].routes[number]
        taken = {"route": number, "path": route.path, "instances": route.instances, "on_primary": not number}
        return self.chain | taken | {"loss": 0, "failovers": number}

    def instances(self):
        """The firewalls run a rule that the scenario does not have, and the monitors are really commands."""
        rule = FirewallRule("drop", Match("tcp", dst_port=23, dst_port_last=25))
        running = {"fw": Function("fw", "firewall", rules=(rule,)), "tm": self.scenario.functions["mine"]}
        return {
            name: {**asdict(instance), "ports": [5, 6], "definition": asdict(running[instance.function])}
            for name, instance in self.plan.instances.items()
        }

    def trace(self, **query):
        self.traced = query
        if query["source"] == "nowhere":
            raise InputError("there is no host 'nowhere'")
        path = ["west", "south" if query["fail"] else "north", "east"]
        steps = [{"node": node, "text": f"{node} sends it on"} for node in path]
        return {
            "chain": "web",
            "delivered": not self.dropped,
            "reason": self.dropped,
            "path": path,
            "functions": [],
            "steps": steps,
        }

    def operations(self):
        def reader(op, answer):
            def read(**arguments):
                self.reads[op] += 1
                return answer(**arguments)

            return read

        def changer(op):
            def change(**arguments):
                if self.refusal:
                    raise InputError(self.refusal)
                self.changes.append({"op": op, **arguments})
                overridden = {"overridden": ["web"]} if op == "reload" else {}
                return {"plan": plan_to_json(self.answer or self.plan), "effects": [], **overridden}

            return change

        reads = {
            "status": lambda: self.status,
            "plan": lambda: plan_to_json(self.plan),
            "scenario": lambda: TypeAdapter(Scenario).dump_python(self.scenario, mode="json"),
            "events": lambda after: self.events[after:],
            "instances": self.instances,
            "failures": list,
            "tables": lambda node: TABLES,
            "trace": self.trace,
            "label": lambda label: {"label": label},
        }
        changes = {op: changer(op) for op in ("change", "change_function", "reload", "drain", "undrain")}
        return changes | {op: reader(op, answer) for op, answer in reads.items()}


SUPERVISOR = """
import signal, sys
from pathlib import Path
from controller.runtime.web_server import WebServer

listen, control, lab = sys.argv[1:]
server = WebServer(listen, Path(control), Path(lab), lambda text: print(text, file=sys.stderr))
signal.signal(signal.SIGTERM, lambda *_: server.close())
server.run()
"""


def web_command(control, listen="0", lab=None):
    return [
        sys.executable,
        "-c",
        SUPERVISOR,
        *map(str, (listen, control, lab or control.with_name("no-lab"))),
    ]


@contextmanager
def web_process(control, *options, **environment):
    """Yields the page's address. The one option is `--lab SOCKET`."""
    with subprocess.Popen(
        web_command(control, "0", *options[1:]), env=os.environ | environment, stdout=subprocess.DEVNULL
    ) as process:
        try:
            yield wait_for(lambda: page_url(control), "the web server")
        finally:
            process.terminate()


@contextmanager
def scripted(control, chain="web"):
    controller = ScriptedController(chain)
    with serving(control, controller.operations()) as start:
        start()
        yield controller


def client(url, token=True):
    parts = urlsplit(url)
    headers = {"Authorization": f"Bearer {parts.fragment.removeprefix('token=')}"} if token else {}
    return httpx.Client(
        base_url=f"http://{parts.netloc}", headers=headers, timeout=120, trust_env=False, verify=False
    )


@contextmanager
def deployed(scenario_file, **options):
    """A real lab and controller, and the address of the page."""
    with Deployment(scenario_file, environment={"BACKSTOP_HTTP": "0"}, **options) as deployment:
        yield deployment, wait_for(lambda: page_url(deployment.controller.socket), "the web server")
