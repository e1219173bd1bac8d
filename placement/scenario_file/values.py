"""The kinds of single value that a scenario has."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from ipaddress import IPv4Interface, ip_interface, ip_network
from typing import Any

from placement.scenario_file.shapes import Scalar, keyword, name_of
from topologies import quantities
from topologies.hints import hint, quoted


def choice(what: str, *words: Any, also: Mapping[str, Any] | None = None) -> Scalar:
    """One of `words`, in any letter case. `also` has other spellings."""
    known = {keyword(str(word)): word for word in words} | dict(also or {})

    def parse(text: str) -> Any:
        if keyword(text) not in known:
            raise ValueError(f"unknown {what} {quoted(text)}{hint(text, [str(word) for word in words])}")
        return known[keyword(text)]

    return Scalar(parse, {"enum": [*words, *(also or ())]})


def whole(least: int, most: int) -> Scalar:
    schema = {"type": ["integer", "string"], "minimum": least, "maximum": most, "pattern": r"^\s*\+?[0-9]"}
    return Scalar(lambda text: quantities.whole(text, least, most), schema)


def _measure(parse: Callable[[str], float], **bounds: float) -> Scalar:
    return Scalar(parse, {"type": ["number", "string"], "pattern": r"^\s*[-+]?\.?[0-9]", **bounds})


def _flag(text: str) -> bool:
    word = keyword(text)
    if word not in ("true", "yes", "on", "y", "1", "false", "no", "off", "n", "0"):
        raise ValueError(f"{quoted(text)} is neither true nor false; write one of those")
    return word in ("true", "yes", "on", "y", "1")


def _text(text: str) -> str:
    if not text or re.search("[\x00\ud800-\udfff]", text):
        raise ValueError("it must be text, neither empty nor with a NUL in it")
    return text


def _dpid(text: str) -> int:
    digits = text.strip().lower()
    # Open vSwitch prints 16 hexadecimal digits, and other tools eight pairs.
    if re.fullmatch("0x[0-9a-f]{1,16}|[0-9a-f]{16}|([0-9a-f]{2}:){7}[0-9a-f]{2}", digits):
        number = int(digits.replace(":", ""), 16)
    else:
        number = int(digits) if re.fullmatch("[0-9]{1,20}", digits) else 0
    if not 0 < number < 2**64:
        raise ValueError(f"{quoted(text)} is not a datapath id; write a 64-bit number above 0, as 26 or 0x1a")
    return number


def _host(text: str) -> str:
    try:
        address = IPv4Interface(text.strip()).ip
    except ValueError:
        raise ValueError(f"{quoted(text)} is not an IPv4 address, such as 10.0.0.7") from None
    if address.is_multicast or address.is_unspecified or address.is_loopback or address.is_reserved:
        raise ValueError(f"no host on a network can have {address}; use an address such as 10.0.0.7")
    return str(address)


def _prefix(text: str) -> str:
    try:
        return str(ip_interface(text.strip().replace("%", "?")).network)  # a zone is no part of a packet
    except ValueError:
        raise ValueError(f"{quoted(text)} is not an address or a prefix, such as 10.0.0.0/24") from None


def is_like_an_address(text: str) -> bool:
    """Whether it is meant as an address. Taken as a name, a mistyped one would wait for its host for ever."""
    return bool(re.fullmatch(r"[0-9]+(\.[0-9*]*){2,}.*|[0-9.]+/.*|[0-9a-fA-F]*:[0-9a-fA-F]*:.*", text))


def _backend(text: str) -> str:
    if not is_like_an_address(text.strip()):
        return name_of(text)
    prefix = ip_network(_prefix(text))
    if prefix.num_addresses > 1 or prefix.is_multicast or prefix.is_loopback or prefix.is_reserved:
        raise ValueError(f"{quoted(text)} is not one host; write a host's name or its address")
    return str(prefix.network_address)


def _ports(text: str) -> tuple[int, int | None]:
    """A port and None, or the first and last port of a range."""
    bounds = re.fullmatch(r"\s*([0-9]+)\s*(?:[-:\u2013]|\.\.)\s*([0-9]+)\s*", text)
    if not bounds:
        return quantities.whole(text, 1, 65535), None
    first, last = (quantities.whole(bound, 1, 65535) for bound in bounds.groups())
    if first > last:
        raise ValueError(f"the range {quoted(text)} runs backwards; write {last}-{first}")
    return first, last if last > first else None


AMOUNT = _measure(quantities.amount, minimum=0)
AVAILABILITY = _measure(quantities.availability, exclusiveMinimum=0, maximum=1)
BANDWIDTH = _measure(quantities.bandwidth, exclusiveMinimum=0)
DELAY = _measure(quantities.milliseconds, minimum=0)
HOURS = _measure(quantities.hours, exclusiveMinimum=0)
NUMBER = _measure(quantities.number)
POSITIVE = _measure(quantities.positive, exclusiveMinimum=0)
PROBABILITY = _measure(quantities.probability, minimum=0, maximum=1)
RATE = _measure(quantities.per_second, exclusiveMinimum=0)
SECONDS = _measure(quantities.seconds, exclusiveMinimum=0)

BACKEND = Scalar(_backend, {"type": ["string", "number", "boolean"]})
DPID = Scalar(_dpid, {"type": ["integer", "string"], "minimum": 1})
FLAG = Scalar(_flag, {"enum": [True, False, "yes", "no", "on", "off"]})
HOST = Scalar(_host, {"type": "string"})
PORTS = Scalar(_ports, whole(1, 65535).json)
PREFIX = Scalar(_prefix, {"type": "string"})
TEXT = Scalar(_text, {"type": ["string", "number", "boolean"]})
