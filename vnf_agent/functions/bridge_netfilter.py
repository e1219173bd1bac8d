"""The kernel module that shows a Linux bridge's packets to conntrack."""

from __future__ import annotations

import subprocess
import threading
from contextlib import suppress
from pathlib import Path

from vnf_agent.netns import CommandError, Namespace, namespace_paths

__all__ = ["LOADED", "load"]

LOADED = Path("/proc/sys/net/bridge")
_OFF = {f"net/bridge/bridge-nf-call-{tables}": 0 for tables in ("iptables", "ip6tables", "arptables")}
_LOCK = threading.Lock()


def load() -> None:
    """Load br_netfilter if need be, without changing how the rest of the machine is firewalled.

    A freshly loaded module sends every bridge's traffic through iptables, so it is switched off again in
    every namespace; our own bridges ask for it one by one. It is never unloaded, because the kernel would
    allow that under another lab's firewalls, which would then pass everything.
    """
    with _LOCK:
        if LOADED.exists():
            return
        with suppress(OSError):
            subprocess.run(["modprobe", "-q", "br_netfilter"], check=False)
        if not LOADED.exists():
            raise CommandError("the kernel module br_netfilter is missing, and `modprobe` cannot load it")
        for path in namespace_paths().values():
            with suppress(OSError), Namespace.visit(path) as namespace:
                namespace.sysctl(_OFF)
