"""Mininet's prompt, with failures."""

from __future__ import annotations

import json
import re
import sys
from typing import Any

from mininet.cli import CLI
from mininet.log import lg, output

from mininet_scenarios.lab.lab import Lab
from mininet_scenarios.lab.nodes import Contained
from topologies.errors import InputError

__all__ = ["Prompt"]


class Prompt(CLI):
    """Runs until `exit` or the end of input.

    A node's name stands for its host, and an instance's for its namespace, where the name is one free word.
    """

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._shells: dict[str, Contained] = {}  # in instances, by name
        for node in lab.hosts:
            if self._is_free(node):
                lab.net.nameToNode[node] = lab.host(node)
                self.identchars += node
        lg.setLogLevel("output")
        lg.handlers[0].setStream(sys.stdout)
        super().__init__(lab.net, stdin=sys.stdin)

    def _is_free(self, name: str) -> bool:
        is_word = re.fullmatch(r"\w[\w.-]*", name)
        return bool(is_word) and name not in self._lab.net and not hasattr(self, f"do_{name}")

    def _open_shell(self, name: str) -> None:
        """Give an instance a shell when it is first named, and a new one after it has been restarted."""
        for known, shell in list(self._shells.items()):
            if not shell.namespace.exists:
                del self._shells[known], self._lab.net.nameToNode[known]
                shell.cleanup()
        if (instance := self._lab.instances.running.get(name)) and self._is_free(name):
            self._shells[name] = self._lab.net.nameToNode[name] = Contained(
                name, namespace=instance.namespace
            )
            self.identchars += name

    def precmd(self, line: str) -> str:
        self._open_shell(next(iter(line.split()), ""))
        if not self.isatty() and line != "EOF":
            output(f"{line}\n")  # so that a piped session reads like a typed one
        return re.split(r"(?:^|\s)#", line)[0]  # `A,B#2` is a link, not a comment

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except InputError as error:
            print(error, file=sys.stderr)
            return None

    def waitForNode(self, node: Any) -> None:
        if self.isatty():
            super().waitForNode(node)
        while node.waiting:  # Mininet would feed it the commands that follow
            output(node.monitor())

    def cmdloop(self, intro: str | None = None) -> None:
        try:
            super().cmdloop(intro)
        except KeyboardInterrupt:
            if self.isatty():
                raise  # Mininet asks for the next command
            sys.exit(130)

    def do_fail(self, line: str) -> None:
        """Break something; with no SPEC, list what is broken.
        Usage: fail link:A,B | silent-link:A,B | loss:A,B,5% | blackhole:A,B | switch:A | freeze:A
                    | rules:A | server:A | vnf:CHAIN,N | hang:CHAIN,N | instance:NAME
                    | machine:NAME | region:NAME
                    | controller     (join several with +)"""
        if line:
            self._lab.fail(line)
        output(f"failed: {', '.join(self._lab.status()['failed']) or 'nothing'}\n")

    def do_repair(self, line: str) -> None:
        """Undo a failure, or all of them, and wait until the ports are live again.
        Usage: repair [SPEC]"""
        self._lab.repair(None if line in ("", "all") else line)
        self._lab.wait_live(10)
        self.do_fail("")

    def do_hosts(self, _line: str) -> None:
        """List each node's switch, hosts and instances."""
        running = self._lab.instances.running.values()
        for node, hosts in self._lab.hosts.items():
            parts = [
                self._lab.switches[node].name,
                *(f"{host.name} {host.ipv4} {host.ipv6}" for host in hosts),
                *(
                    f"{instance.name} on ports {' and '.join(map(str, instance.ports))}"
                    for instance in running
                    if instance.bridge is self._lab.switches[node]
                ),
            ]
            output(f"{node}: {', '.join(parts)}\n")

    def do_stats(self, line: str) -> None:
        """Show the counters and alerts of an instance, or of all.
        Usage: stats [INSTANCE]"""
        stats = self._lab.instances.stats()
        if line and line not in stats:
            raise InputError(f"there is no instance {line!r}; `hosts` lists them")
        output(json.dumps(stats[line] if line else stats, indent=2) + "\n")

    def do_link(self, line: str) -> None:
        """Bring the links between two nodes, or two of Mininet's switches and hosts, up or down.
        Usage: link A B up|down"""
        words = line.split()
        if all(word in self._lab.switches for word in words[:2]):
            words[:2] = [self._lab.switches[word].name for word in words[:2]]
        super().do_link(" ".join(words))
