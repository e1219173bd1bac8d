"""The commented scenario that `backstop init` writes.

`site` chooses where the first chain goes, `services` says what is asked of the network, and this module
writes the text. It is written line by line because YAML libraries cannot write comments.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from backstop.commands._shared.starter.services import (
    FIRST_CHAIN,
    TARGET,
    appliance_entries,
    function_entries,
    generated_chains,
    is_usable,
)
from backstop.commands._shared.starter.site import choose_site, with_host_links
from backstop.studies.experiments.workload import chain_entry
from placement import scenario_file
from topologies.network import Link, Network, Node
from topologies.text import tidy_name

__all__ = ["Starter"]

_CPU = 16
_CHAIN_CPU = 3
_CPU_HEADROOM = 3  # a primary, a standby, and room to choose where they go
_NEEDS_NO_QUOTES = re.compile(r"(?!(?i:yes|no|on|off|true|false|null|y|n)$)[^\W\d][\w./-]*")


class Starter:
    """A first scenario for a network: one well-protected chain, or `count` generated ones."""

    def __init__(
        self,
        network: Network,
        count: int | None = None,
        seed: int = 0,
        demands: Mapping[tuple[str, str], float] | None = None,
        host_links: bool = True,
    ) -> None:
        self._site = site = choose_site(network)
        self._network = with_host_links(network, site) if host_links else network
        self._access = [name for name in self._network.nodes if name not in network.nodes]
        homes = {address: name for name, node in self._network.nodes.items() for address in node.hosts}
        # For each switch, the nodes that its hosts are on now.
        hosts = {name: [homes[address] for address in network.nodes[name].hosts] for name in site.nodes}
        self._used = {*site.nodes, *(node for nodes in hosts.values() for node in nodes)}
        self._links = [link for link in self._network.links.values() if {link.a, link.b} <= self._used]
        self._source = (hosts[site.source] or [site.source])[0]
        self._target = (hosts[site.target] or [site.target])[: 2 if site.source == site.target else 1][-1]

        self._appliances = appliance_entries([box for box in network.attachments if box.node in self._used])
        self._functions = function_entries(self._appliances, count)
        ends = list(dict.fromkeys(node for nodes in hosts.values() for node in nodes))
        self._generated = (
            generated_chains(
                count,
                seed,
                ends if len(ends) > 1 else site.nodes if len(site.nodes) > 1 else site.nodes * 2,
                demands or {},
                through=tuple(self._functions) if self._appliances else (),
                target=TARGET if self._target_in_reach() else None,
                narrowest_link=min((link.bandwidth for link in self._links), default=math.inf),
            )
            if count
            else []
        )
        self.first_chain = self._generated[0].name if self._generated else "web"

    def text(self, source: str | None, file_name: str) -> str:
        """`source` goes in `from`; without one, the network is written out. `file_name` is for a shell."""
        name, schema = tidy_name(file_name), Path(scenario_file.__file__).with_name("scenario.schema.json")
        run = f"#   sudo $(command -v backstop) run {name} --fail"
        lines = [
            f"# yaml-language-server: $schema={schema.as_uri()}",
            "#",
            f"#   backstop plan {name}",
            f"{run} vnf:{self.first_chain},1  # kill the first function, and measure",
            f"{run} all",
            "version: 1",
            "",
            "topology:",
            *self._topology(None if self._access else source),
            "",
            "functions:",
            *_entries(self._functions),
            "",
            *self._appliance_lines(),
            "chains:",
            *(self._generated_chain_lines() if self._generated else self._first_chain_lines()),
            "",
            "placement:",
            "  strategy: auto  # `backstop compare` tries the others",
            "  objective: cpu  # cpu, bandwidth, nodes or load",
        ]
        return "\n".join(lines) + "\n"

    def _topology(self, source: str | None) -> Iterator[str]:
        network = self._network
        notes = [*network.assumptions, *network.unused]
        notes += [
            f"not used: {box.name}, which seems to translate addresses; a routed appliance must keep them"
            for box in network.attachments
            if box.role == "middlebox" and not is_usable(box)
        ]
        if self._access:
            notes = [note for note in notes if not note.startswith("hosts' links")]
        if self._generated:
            notes = [note for note in notes if not note.endswith("used only by experiments")]
        yield from (f"  # {tidy_name(note)}" for note in notes)
        if self._access:
            yield "  # A node named after a host keeps the bandwidth and delay of that host's link."
            yield "  # To steer your own Mininet, which has no such switches, use `init --no-host-links`."
            if any(host.role == "host" and (host.bandwidth or host.delay) for host in network.attachments):
                yield "  # The other hosts' links are not used: the lab would need too many switches."
        if source:
            yield f"  from: {_yaml(source)}"
        left_out = network.nodes.keys() - self._used if self._site.trimmed else set()
        if left_out:
            kept = f"{len(self._used)} of the {len(network.nodes)}"
            yield f"  # The lab starts a switch for each node, so this keeps {kept}."
            yield "  # Remove `only` to use them all; planning needs no lab."
            yield "  only:"
            yield from (f"    - {_yaml(node)}" for node in network.nodes if node not in left_out)
        if self._appliances:
            yield "  node_defaults: {availability: 0.99}"
        else:
            defaults = {"cpu": self._cpu(), "availability": 0.99}
            yield f"  node_defaults: {_yaml(defaults)}  # cpu gives a switch a server"
        yield "  # link_defaults: {bandwidth: 10Gbit/s, delay: 2ms, availability: 99.99%}"
        changes = {name: {"cpu": cpu} for name, cpu in self._cpu_changes().items()}
        if not source:
            yield "  nodes:"
            nodes = {name: _stated(node) | changes.get(name, {}) for name, node in network.nodes.items()}
            yield from _entries(nodes, "    ")
            yield "  links:"
            for link in network.links.values():
                stated = {key: value for key, value in _stated(link).items() if key != "number"}
                yield f"    - {_yaml({'between': (link.a, link.b), **stated})}"
        elif changes:
            yield "  nodes:  # changes to single nodes"
            yield from _entries(changes, "    ")

    def _cpu(self) -> int:
        wanted = sum(self._functions[name]["cpu"] for chain in self._generated for name in chain.through)
        return max(_CPU, math.ceil(_CPU_HEADROOM * wanted / len(self._site.nodes)))

    def _cpu_changes(self) -> dict[str, int]:
        """A lone chain's ends get no server, so that the chain can outlive a function's switch."""
        if self._appliances:
            return {}
        site, network = self._site, self._network
        others = [node for node in site.nodes if node not in (site.source, site.target)]
        bare_ends = len(others) >= 2 and not self._generated
        changes = dict.fromkeys([*self._access, *((site.source, site.target) if bare_ends else ())], 0)
        if network.servers:  # the file says where servers are, but they may be too few for a standby
            hosts = others[:2] if len(others) >= 2 else site.nodes
            changes.update((node, self._cpu()) for node in hosts if network.nodes[node].cpu < _CHAIN_CPU)
        return changes

    def _target_in_reach(self) -> bool:
        """The target can be met if each function can have a standby, and no availability is given."""
        nodes = [self._network.nodes[name] for name in self._site.nodes]
        given = [min(node.availability, node.switch_availability) for node in nodes]
        places = [
            {box["node"] for box in self._appliances.values() if box["function"] == function}
            for function in self._functions
        ]
        standbys = min(map(len, places)) > 1 if self._appliances else len(nodes) > 1
        return standbys and min(given + [link.availability for link in self._links]) == 1

    def _appliance_lines(self) -> Iterator[str]:
        if self._appliances:
            yield "# The network's own middleboxes. Their functions are guessed from their names."
            yield "appliances:"
            yield from _entries(self._appliances)
            yield ""

    def _first_chain_lines(self) -> Iterator[str]:
        if not self._site.two_paths:
            yield "  # No second path of its own was found for this chain: some links may have no backup."
        elif self._source in self._access or self._target in self._access:
            yield "  # The hosts' own links have no backup. Two separate paths join their switches."
        else:
            yield "  # Two paths with no node in common join these ends."
        yield "  web:"
        yield f"    from: {_yaml(self._source)}"
        yield f"    to: {_yaml(self._target)}"
        yield f"    through: {_yaml(tuple(self._functions) if self._appliances else FIRST_CHAIN)}"
        yield f"    bandwidth: {min([10, *(link.bandwidth / 20 for link in self._links)]):g}Mbit/s"
        yield f"    {'' if self._target_in_reach() else '# '}availability: {TARGET}  # the target"
        yield "    # max_delay: 50ms  # one way; holds on the backups too"
        yield "    # match: {protocol: tcp, dst_port: 443}  # otherwise all traffic between the two hosts"

    def _generated_chain_lines(self) -> Iterator[str]:
        yield "  # Drawn at random, by the topology's demands if it has any. Bandwidth is in Mbit/s."
        yield from _entries({chain.name: chain_entry(chain, at) for at, chain in enumerate(self._generated)})


def _stated(element: Node | Link) -> dict[str, Any]:
    """The fields that differ from their defaults."""
    defaults = {
        field.name: field.default_factory() if field.default_factory is not MISSING else field.default
        for field in fields(element)
    }
    values = {name: getattr(element, name) for name, default in defaults.items() if default is not MISSING}
    return {name: value for name, value in values.items() if value != defaults[name]}


def _entries(entries: Mapping[str, Any], indent: str = "  ") -> Sequence[str]:
    return [f"{indent}{_yaml(name)}: {_yaml(entry)}" for name, entry in entries.items()]


def _yaml(value: object) -> str:
    """On one line, and in quotes wherever any YAML reader might take text for something else."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if isinstance(value, str) and _NEEDS_NO_QUOTES.fullmatch(value):
        return value
    return json.dumps(value, ensure_ascii=not str(value).isprintable())
