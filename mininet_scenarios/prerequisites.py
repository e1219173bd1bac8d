"""What the lab needs from the machine, checked before anything starts."""

from __future__ import annotations

import os
import shutil
import subprocess
from functools import cache
from glob import glob

from topologies.errors import InputError
from vnf_agent.netns import CommandError, Namespace

__all__ = ["allocator", "check_machine", "datapath", "delay_method"]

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


def check_machine() -> None:
    if os.geteuid() != 0:
        raise InputError("the lab makes network namespaces, which needs root: run the command with sudo")
    if missing := [program for program in _PACKAGES if not shutil.which(program)]:
        packages = " ".join(dict.fromkeys(_PACKAGES[program] for program in missing))
        hint = ", or add /usr/sbin to PATH" if shutil.which(missing[0], path="/usr/sbin") else ""
        raise InputError(f"the lab needs {', '.join(missing)}: run `sudo apt-get install {packages}`{hint}")
    try:
        kind = datapath()
    except PermissionError:
        raise InputError("the lab may not make network namespaces: run its container --privileged") from None
    if kind == "userspace" and not os.path.exists("/dev/net/tun"):
        raise InputError("the switches need /dev/net/tun: run `sudo modprobe tun`")
    if not os.path.exists("/proc/sys/net/bridge") and shutil.which("modprobe"):
        subprocess.run(["modprobe", "-q", "br_netfilter"], check=False)  # a firewall says so if it is missing


@cache
def allocator() -> str | None:
    """tcmalloc, if it is installed. A userspace switch allocates 32 buffers a port each time it wakes."""
    return next(iter(glob(f"/usr/lib/{os.uname().machine}-*/libtcmalloc_minimal.so.4")), None)


@cache
def datapath() -> str:
    """`kernel` if Open vSwitch's module is loaded, else `userspace`."""
    with Namespace() as trial:
        try:
            trial.run("ovs-dpctl", "add-dp", "trial")
        except CommandError:
            return "userspace"
    return "kernel"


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
