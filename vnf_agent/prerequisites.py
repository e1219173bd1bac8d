"""What the lab and the agent need from the machine, checked before anything starts."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable
from functools import cache
from glob import glob

from topologies.errors import InputError
from vnf_agent.netns import CommandError, Namespace

__all__ = ["allocator", "check_machine", "check_programs", "datapath", "delay_method"]

_PACKAGES = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "ovs-vsctl": "openvswitch-switch",
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ip": "iproute2",
    "tc": "iproute2",
    "nft": "nftables",
    "ethtool": "ethtool",
    "unshare": "util-linux",
    "setpriv": "util-linux",
}


def check_machine(wanted_datapath: str = "auto") -> None:
    """For the lab."""
    check_programs("the lab", _PACKAGES)
    if datapath(wanted_datapath) == "userspace" and not os.path.exists("/dev/net/tun"):
        raise InputError("the switches need /dev/net/tun: run `sudo modprobe tun`")


def check_programs(who: str, programs: Iterable[str]) -> None:
    """That we are root, may make namespaces, and have these programs."""
    if os.geteuid() != 0:
        raise InputError(f"{who} makes network namespaces, which needs root: run the command with sudo")
    if missing := [program for program in programs if not shutil.which(program)]:
        packages = " ".join(dict.fromkeys(_PACKAGES[program] for program in missing))
        hint = ", or add /usr/sbin to PATH" if shutil.which(missing[0], path="/usr/sbin") else ""
        raise InputError(f"{who} needs {', '.join(missing)}: run `sudo apt-get install {packages}`{hint}")
    try:
        Namespace().close()
    except PermissionError:
        raise InputError(f"{who} may not make network namespaces: run its container --privileged") from None


@cache
def allocator() -> str | None:
    """tcmalloc, if it is installed. A userspace switch allocates 32 buffers a port each time it wakes."""
    return next(iter(glob(f"/usr/lib/{os.uname().machine}-*/libtcmalloc_minimal.so.4")), None)


def datapath(wanted: str = "auto") -> str:
    """`kernel` or `userspace`, for a `--datapath` of auto, kernel or user."""
    if wanted != "user" and _has_module():
        return "kernel"
    if wanted == "kernel":
        raise InputError("--datapath kernel: this kernel has no openvswitch module; use --datapath user")
    return "userspace"


@cache
def _has_module() -> bool:
    with Namespace() as trial:
        try:
            trial.run("ovs-dpctl", "add-dp", "trial")
        except CommandError:
            return False
    return True


@cache
def delay_method() -> str:
    """`netem`, or `wirefilter` on a kernel without it."""
    with Namespace() as trial:
        try:
            trial.run("tc", "qdisc", "add", "dev", "lo", "root", "netem", "delay", "1ms")
        except CommandError:
            if shutil.which("wirefilter"):
                return "wirefilter"
            raise InputError(
                "--delay needs netem, which this kernel lacks, or `sudo apt-get install vde-wirefilter`"
            ) from None
    return "netem"
