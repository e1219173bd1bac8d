"""A network, its chains, its traffic and one failure, all from a seed."""

from dataclasses import dataclass, field
from ipaddress import ip_interface
from itertools import permutations
from random import Random

# A seed uses each feature that is switched on with this probability.
FEATURES = {
    "ipv6": 0.6,
    "jumbo": 0.3,  # every interface of the switched network has an MTU of 9000
    "fragments": 0.7,  # datagrams and pings that are larger than the MTU
    "vlans": 0.4,  # some hosts also share a tagged subnet
    "second_addresses": 0.4,
    "loopback_addresses": 0.3,
    "routers": 0.5,  # a router with a filter joins two subnets, and a third behind a link with a small MTU
    "gateways": 0.7,  # if there is a router, one chain ends beyond it
    "edge_bridges": 0.25,  # two hosts share a port through a Linux bridge
    "bridges": 0.25,  # one more switch is reached only through a Linux bridge
    "prefixes": 0.5,  # a chain may start at a prefix, whose hosts are on several switches
    "hitless": 0.25,
    "nat": 0.25,
}
DEFAULT = frozenset(FEATURES)

PORTS = (23, 53, 80, 5001)
FORBIDDEN_PORT, FILTERED_PORT = 23, 5001  # by the function `picky`, and by the router
VLAN = 7
FUNCTIONS = {
    "open": {"kind": "firewall"},
    "monitor": {"kind": "monitor"},
    "shaper": {"kind": "shaper", "rate": "1Gbit/s"},
    "ids": {"kind": "ids", "signatures": [{"name": "absent", "content": "no flow says this"}]},
    "nat": {"kind": "nat"},
    "closed": {"kind": "firewall", "policy": "drop"},
    "picky": {
        "kind": "firewall",
        "rules": [
            {"action": "drop", "protocol": name, "dst_port": FORBIDDEN_PORT} for name in ("tcp", "udp")
        ],
    },
}
_FAR, _TAGGED, _LOOPBACK = 3, 7, 9  # subnets, beside the switched ones 1 and 2
_ROUTER = 254
_SPUR = "s9"
_FLOWS, _FLOWS_PER_CHAIN = 24, 12


@dataclass
class Leg:
    """An interface, and the switch, bridge or host that it is cabled to."""

    peer: str
    addresses: list[str]
    mtu: int


@dataclass
class Host:
    name: str
    subnet: int
    legs: list[Leg]
    tagged: list[str] = field(default_factory=list)  # its addresses on the VLAN
    loopback: list[str] = field(default_factory=list)
    gateways: list[str] = field(default_factory=list)
    on_link: list[str] = field(default_factory=list)  # the loopback addresses of its neighbours

    @property
    def addresses(self):
        held = [*(address for leg in self.legs for address in leg.addresses), *self.tagged, *self.loopback]
        return [str(ip_interface(address).ip) for address in held]


@dataclass(frozen=True)
class Flow:
    protocol: str
    client: str
    source: str
    server: str
    target: str
    port: int
    size: int
    vlan: int | None

    def __str__(self):
        ends = f"{self.client} {self.source} > {self.server} {self.target}"
        return f"{self.protocol} {ends} port {self.port}, {self.size} bytes"


class Case:
    """The switches form a ring, perhaps with a chord, so one cut link splits nothing."""

    def __init__(self, seed, allowed=DEFAULT):
        self._random = random = Random(seed)
        self.features = {name for name, share in FEATURES.items() if random.random() < share} & set(allowed)
        if "routers" not in self.features or "bridges" in self.features:  # `any` would reach past the bridge
            self.features.discard("gateways")
        self.mtu = 9000 if "jumbo" in self.features else 1500
        self.switches = [f"s{number}" for number in range(1, random.randint(3, 5) + 1)]
        self.links = list(zip(self.switches, [*self.switches[1:], "s1"], strict=True))
        if len(self.switches) > 3 and random.random() < 0.5:
            self.links.append(("s1", "s3"))
        self.cut = random.choice(self.links)
        self.bridged = (random.choice(self.switches), _SPUR) if "bridges" in self.features else None
        self.edge_bridge = random.choice(self.switches) if "edge_bridges" in self.features else None
        self.starts_with_chains = random.random() < 0.5  # otherwise they are added to the running network
        self.hosts, self.router = {}, None
        self._add_subnet(1, random.randint(4, 5))
        if "routers" in self.features:
            self._add_subnet(2, 2)
            self._add_router()
        drawn = {f"c{number}": self._chain(number) for number in range(1, random.randint(1, 3) + 1)}
        # A chain between two hosts on one port is refused, as no switch would see its traffic.
        on_bridge = {host.addresses[0] for host in self.hosts.values() if host.legs[0].peer == "edge"}
        self.chains = {
            name: chain for name, chain in drawn.items() if {chain["from"], chain["to"]} - on_bridge
        }
        if self.bridged:
            self._add_spur()
        self.flows = self._flows()

    def _addresses(self, subnet, number):
        both = [f"10.0.{subnet}.{number}/24", f"2001:db8:{subnet}::{number}/64"]
        return both if "ipv6" in self.features else both[:1]

    def _add_subnet(self, subnet, size):
        random, members = self._random, []
        for number in range(1, size + 1):
            is_behind_bridge = self.edge_bridge and subnet == 1 and number in (3, 4)
            peer = "edge" if is_behind_bridge else random.choice(self.switches)
            leg = Leg(peer, self._addresses(subnet, number), self.mtu)
            host = Host(f"h{subnet}{number}", subnet, [leg])
            if "second_addresses" in self.features and random.random() < 0.6:
                leg.addresses += self._addresses(subnet, 100 + number)
            if "vlans" in self.features and subnet == 1 and (number < 3 or random.random() < 0.5):
                host.tagged = self._addresses(_TAGGED, number)
            if "loopback_addresses" in self.features and subnet == 1 and random.random() < 0.6:
                host.loopback = [f"10.0.{_LOOPBACK}.{number}/32"]
            members.append(host)
        for host in members:
            host.on_link = [address for other in members if other is not host for address in other.loopback]
            self.hosts[host.name] = host

    def _add_router(self):
        random = self._random
        inner = [self._addresses(subnet, _ROUTER) for subnet in (1, 2)]
        if random.random() < 0.4:
            inner = [inner[0] + inner[1]]  # one leg serves both subnets
        narrow = random.choice((1280, 1400, 1500))
        legs = [Leg(random.choice(self.switches), addresses, self.mtu) for addresses in inner]
        self.router = Host("r1", 0, [*legs, Leg("far", self._addresses(_FAR, _ROUTER), narrow)])
        self.hosts["far"] = Host("far", _FAR, [Leg("r1", self._addresses(_FAR, 1), narrow)])
        for host in self.hosts.values():
            host.gateways = [address.split("/")[0] for address in self._addresses(host.subnet, _ROUTER)]

    def _add_spur(self):
        """A chain cannot cross a learning switch, so the host beyond this one is no chain's end."""
        self.switches.append(_SPUR)
        self.links.append(self.bridged)
        leg = Leg(_SPUR, self._addresses(1, 9), self.mtu)
        near = self.hosts["h11"]
        self.hosts["h19"] = Host(
            "h19", 1, [leg], gateways=near.gateways, on_link=near.on_link + near.loopback
        )

    def _end(self, host, by_address):
        """Only a host that is cabled to a switch has a name that Backstop can know."""
        return host.addresses[0] if by_address or host.legs[0].peer not in self.switches else host.name

    def _chain(self, number):
        """Each chain has a priority of its own, so there is no doubt about which one owns a flow."""
        random = self._random
        subnet = 2 if self.router and random.random() < 0.2 else 1
        source, target = random.sample([host for host in self.hosts.values() if host.subnet == subnet], 2)
        ends = [self._end(host, random.random() < 0.25) for host in (source, target)]
        through = random.sample(["open", "monitor", "shaper", "ids"], random.randint(0, 1))
        through.insert(random.randint(0, 1), random.choice(["open", "monitor", "closed", "picky", "picky"]))
        chain = {"through": list(dict.fromkeys(through)), "priority": number, "match": self._match()}
        if "gateways" in self.features and number == 1:
            beyond = random.choice(["any", "0.0.0.0/0", f"10.0.{_FAR}.0/24", f"h{3 - subnet}1"])
            ends = random.sample([ends[0], beyond], 2)
        elif "prefixes" in self.features and subnet == 1 and random.random() < 0.6:
            ends = ["10.0.1.0/30", self._end(self.hosts["h14"], False)]
        elif "hitless" in self.features and self.switch_of(source) != self.switch_of(target):
            chain["protection"] = "hitless"
            chain["through"] = [name for name in chain["through"] if name != "shaper"]  # it would be refused
        if "nat" in self.features and "any" not in ends[:1] and random.random() < 0.6:
            chain["through"].append("nat")
        return {"from": ends[0], "to": ends[1], **chain}

    def switch_of(self, host):
        return self.edge_bridge if host.legs[0].peer == "edge" else host.legs[0].peer

    def _match(self):
        random = self._random
        protocol = random.choice(("tcp", "udp", "udp"))
        matches = [
            {},
            {},
            {"protocol": random.choice(("tcp", "udp", "icmp"))},
            {"protocol": protocol, "dst_port": random.choice(PORTS)},
            {"protocol": protocol, "dst_port": random.choice(PORTS)},
            {"protocol": protocol, "dst_port": "20-60"},
        ]
        return random.choice(matches + [{"vlan": VLAN}] * ("vlans" in self.features))

    def _ways(self):
        """Each pair of addresses that has a route both ways, with its hosts and its VLAN."""
        for client, server in permutations(self.hosts.values(), 2):
            for source in client.addresses:
                for target in server.addresses:
                    subnets = {int(address.replace(":", ".").split(".")[2]) for address in (source, target)}
                    is_local = client.subnet == server.subnet
                    if (":" in source) != (":" in target) or (_LOOPBACK in subnets and not is_local):
                        continue
                    if _TAGGED not in subnets or len(subnets) == 1:
                        yield client.name, source, server.name, target, VLAN if _TAGGED in subnets else None

    def holds(self, end, host, address):
        """Whether a chain's end includes this address of this host."""
        if end == "any" or end in self.hosts:
            return end in ("any", host)
        return ip_interface(address).ip in ip_interface(end).network

    def _flows(self):
        """Many lie between a chain's ends, where they fall on both sides of its match."""
        random, ways = self._random, list(self._ways())
        flows = [self._flow(way, {}) for way in random.choices(ways, k=_FLOWS)]
        for chain in self.chains.values():
            ends = chain["from"], chain["to"]
            between = [
                way
                for way in ways
                for first, second in (ends, ends, ends[::-1])
                if self.holds(first, *way[:2]) and self.holds(second, *way[2:4])
            ]
            for way in random.choices(between, k=_FLOWS_PER_CHAIN):
                flows.append(self._flow(way, chain["match"] if random.random() < 0.5 else {}))
        return list(dict.fromkeys(flows))

    def _flow(self, way, match):
        random, (client, source, server, target, vlan) = self._random, way
        protocol = match.get("protocol") or random.choice(("tcp", "udp", "udp", "icmp"))
        port = match["dst_port"] if match.get("dst_port") in PORTS else random.choice(PORTS)
        sizes = [64, self.mtu - (48 if ":" in source else 28)]
        if "fragments" in self.features:
            sizes += [self.mtu + 1, random.randint(self.mtu, 20000)]
        size = 30000 if protocol == "tcp" else random.choice(sizes)
        return Flow(protocol, client, source, server, target, 0 if protocol == "icmp" else port, size, vlan)
