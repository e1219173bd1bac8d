"""Mininet's hosts and links, built in namespaces that cannot outlive us."""

from __future__ import annotations

import subprocess
from typing import Any

from mininet import link, node

from placement.model import addressing
from vnf_agent import fabric
from vnf_agent.netns import HAS_IPV6, Namespace

__all__ = ["Cable", "Contained", "Host"]

# The shell sees its own processes and interfaces, as it would under Mininet's `mnexec -n`.
_OWN_VIEW = ["unshare", "--mount-proc", "sh", "-c", 'mount -t sysfs sysfs /sys; exec "$@"', "sh"]
_SHELL_ATTRIBUTES = ("shell", "pid", "stdin", "stdout", "pollOut", "master", "slave")


class Contained(node.Node):
    """A node whose shell, and all that it starts, lives in a `Namespace`.

    The shell starts when it is first used. The lab itself uses none, and 200 of them take seconds.
    """

    def __init__(self, name: str, namespace: Namespace | None = None, **params: Any) -> None:
        self.namespace = namespace or Namespace()
        super().__init__(name, **{**params, "inNamespace": True})

    def startShell(self, _options: str | None = None) -> None:
        for name in () if self.__dict__.get("shell") else _SHELL_ATTRIBUTES:
            self.__dict__.pop(name, None)

    def __getattr__(self, name: str) -> Any:
        if name not in _SHELL_ATTRIBUTES:
            raise AttributeError(name)
        self.__dict__.update(dict.fromkeys(_SHELL_ATTRIBUTES))
        super().startShell()
        return self.__dict__[name]

    def cleanup(self) -> None:
        for name in _SHELL_ATTRIBUTES:
            self.__dict__.setdefault(name)  # reading an unset attribute would start a shell
        super().cleanup()

    def environment(self) -> dict[str, str] | None:
        return None

    def _popen(self, cmd: list[str], **params: Any) -> subprocess.Popen[Any]:
        """Mininet starts all of a node's processes here, each as `mnexec OPTIONS ...`."""
        if cmd[:2] == ["mnexec", "-cdn"]:
            cmd = [*_OWN_VIEW, "mnexec", "-d", *cmd[2:]]
            params.update(close_fds=True, start_new_session=False)
        elif cmd[:2] == ["mnexec", "-da"]:
            cmd = cmd[3:]
        return self.namespace.spawn(*cmd, **{"env": self.environment(), **params})

    def terminate(self) -> None:
        self.namespace.close()
        self.cleanup()


class Host(Contained, node.Host, fabric.Host):
    """A host with one interface. `run`, `spawn` and `socket` of its `namespace` are safe in any thread."""

    def __init__(self, name: str, address: addressing.Host, mac: str, **params: Any) -> None:
        super().__init__(name, **params)
        self.addresses, self.mac = (address.ipv4, address.ipv6) if HAS_IPV6 else (address.ipv4,), mac
        self.interface = f"{name}-eth0"
        quiet = {"disable_ipv6": 0, "accept_dad": 0, "router_solicitations": 0}
        self.namespace.sysctl({f"net/ipv6/conf/default/{key}": value for key, value in quiet.items()})

    def bring_up(self) -> None:
        device = f"dev {self.interface}"
        prefix = 8 if self.ipv4.startswith("10.") else 32
        self.namespace.ip(
            f"link set {device} address {self.mac} up",
            f"address add {self.ipv4}/{prefix} {device}",
            *([f"address add {self.ipv6}/64 {device} nodad"] if self.ipv6 else []),
            f"route add default {device}",  # every address is on the link, and the link ends in the lab
        )
        # A userspace switch forwards the bytes as they are, so checksums must be filled in here.
        self.namespace.stop_checksum_offload(self.interface)
        self.intf().ip, self.intf().prefixLen, self.intf().mac = self.ipv4, prefix, self.mac
        self.follow()


class _End(link.Intf):
    """An interface that Mininet must not configure, since it does not exist yet."""

    def config(self, **_: Any) -> dict[str, Any]:
        return {}


class Cable(link.Link):
    """Mininet's record of a link. The lab makes the interfaces itself, all at once, which is far quicker."""

    def __init__(self, node1: Contained, node2: Contained, **params: Any) -> None:
        super().__init__(node1, node2, **{**params, "intf": _End, "addr1": None, "addr2": None})

    @classmethod
    def makeIntfPair(cls, *_: Any, **__: Any) -> None:
        pass

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.intf1, self.intf2
