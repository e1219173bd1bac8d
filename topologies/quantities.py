"""Numbers with units, as people type them. Each reader raises ValueError with what to write instead.

The arithmetic is decimal, so that `99.9%` and `0.999` are the same float.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal

from topologies.hints import quoted

__all__ = [
    "amount",
    "availability",
    "bandwidth",
    "bandwidth_text",
    "hours",
    "kilometres",
    "milliseconds",
    "number",
    "per_second",
    "positive",
    "probability",
    "seconds",
    "whole",
]

_QUANTITY = re.compile(r"([-+]?[.,]?[0-9](?:[0-9.,_'’]| (?=[0-9]{3}))*)(e[-+]?[0-9]{1,3})? *(.*)", re.I)
_ONE = Decimal(1)
_PREFIXES = {"": -6, "k": -3, "kilo": -3, "m": 0, "mega": 0, "g": 3, "giga": 3, "t": 6, "tera": 6}
_MBITS = {
    prefix + bits + rate: _ONE.scaleb(power)
    for prefix, power in _PREFIXES.items()
    for bits in ("", "b", "bit", "bits")
    for rate in ("", "/s", "ps", "/sec")
    if bits or (prefix and not rate)
}
_SECONDS = {
    name: Decimal(size)
    for size, names in {
        "1e-9": "ns nsec nanosecond nanoseconds",
        "1e-6": "us μs usec μsec microsecond microseconds",
        "1e-3": "ms msec millisecond milliseconds",
        "1": "s sec secs second seconds",
        "60": "min mins minute minutes",
        "3600": "h hr hrs hour hours",
        "86400": "d day days",
        "604800": "w week weeks",
        "31536000": "y yr year years",
    }.items()
    for name in names.split()
}
_LONG_SECONDS = {**_SECONDS, "m": Decimal(60)}  # a delay has no m, which might mean metres or ms
_PERCENT = {"%": Decimal("0.01"), "percent": Decimal("0.01")}


def _digits(text: str) -> str:
    """Decide whether a point or a comma is the decimal mark, and remove the other separators."""
    plain = re.sub(r"[_'’ ]", "", text)
    if "," not in plain and plain.count(".") <= 1:
        return plain
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", plain):
        whole, decimal = plain.replace(",", ""), plain.replace(",", ".")
        raise ValueError(f"{quoted(text)} is ambiguous; write {whole} or {decimal}")
    if re.fullmatch(r"[-+]?\d*,\d+|[-+]?\d{1,3}(\.\d{3})+(,\d+)?", plain):
        return plain.replace(".", "").replace(",", ".")
    if re.fullmatch(r"[-+]?\d{1,3}(,\d{3})+(\.\d+)?", plain):
        return plain.replace(",", "")
    raise ValueError(f"{quoted(text)} is not a number")


def _read(text: str, units: Mapping[str, Decimal], expected: str, bare: Decimal = _ONE) -> float:
    found = (
        _QUANTITY.fullmatch(unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-"))
        if len(text) < 100
        else None
    )
    unit = found[3].casefold().replace(" ", "") if found else ""
    if not found or (unit and unit not in units):
        raise ValueError(f"{quoted(text)} is not {expected}")
    # In a percentage such as 99,999%, the comma must be a decimal mark.
    digits = found[1].replace(",", ".") if unit in _PERCENT else found[1]
    value = Decimal(_digits(digits) + (found[2] or ""))
    if unit:
        value = value * units[unit] / bare
    if abs(value) > 10**15:
        raise ValueError(f"{quoted(text)} is too large; the limit is 1e15")
    return float(value)


def _at_least_zero(text: str, value: float) -> float:
    if value < 0:
        raise ValueError(f"{quoted(text)} is negative; it must be 0 or more")
    return value


def _above_zero(text: str, value: float) -> float:
    if value <= 0:
        raise ValueError(f"{quoted(text)} is impossible; it must be above 0")
    return value


def number(text: str) -> float:
    return _read(text, {}, "a number")


def amount(text: str) -> float:
    """Read a number that is 0 or more. A whole number is an int, so that it prints as it was written."""
    value = _at_least_zero(text, number(text))
    return int(value) if value.is_integer() else value


def positive(text: str) -> float:
    return _above_zero(text, _read(text, _PERCENT, "a number"))


def whole(text: str, least: int, most: int) -> int:
    value = _read(text, {}, f"a whole number from {least} to {most}")
    if not value.is_integer() or not least <= value <= most:
        raise ValueError(f"{quoted(text)} is not a whole number from {least} to {most}")
    return int(value)


def bandwidth(text: str) -> float:
    """The result is in Mbit/s."""
    if re.search(r"B(/s|ps)$", text.strip()):
        raise ValueError(f"{quoted(text)} could mean bytes or bits; write it in bits, such as 80Mbit/s")
    return _above_zero(text, _read(text, _MBITS, "a bandwidth, such as 10Mbit/s or 1 Gbps"))


def bandwidth_text(mbits: float) -> str:
    return f"{mbits / 1000:g} Gbit/s" if mbits >= 1000 else f"{mbits:g} Mbit/s"


def milliseconds(text: str) -> float:
    return _at_least_zero(text, _read(text, _SECONDS, "a delay, such as 4ms or 500us", _SECONDS["ms"]))


def seconds(text: str) -> float:
    return _above_zero(text, _read(text, _LONG_SECONDS, "a time, such as 30s or 2min"))


def hours(text: str) -> float:
    return _above_zero(text, _read(text, _LONG_SECONDS, "a time, such as 4h or 90 days", _SECONDS["h"]))


def kilometres(text: str) -> float:
    units = {"km": _ONE, "m": Decimal("0.001"), "mi": Decimal("1.609344"), "miles": Decimal("1.609344")}
    return _at_least_zero(text, _read(text, units, "a length, such as 120km"))


def per_second(text: str) -> float:
    units = dict.fromkeys(("/s", "/sec", "pps", "hz", "persecond"), _ONE) | {"kpps": Decimal(1000)}
    return _above_zero(text, _read(text, units, "a rate, such as 200 or 200/s"))


def probability(text: str) -> float:
    value = _read(text, _PERCENT, "a probability, such as 0.999 or 99.9%")
    if not 0 <= value <= 1:
        advice = (
            f"did you mean {value:.12g}%?" if 1 < value <= 100 and "%" not in text else "try 0.999 or 99.9%"
        )
        raise ValueError(f"{quoted(text)} is not between 0 and 1; {advice}")
    return value


def availability(text: str) -> float:
    return _above_zero(text, probability(text))
