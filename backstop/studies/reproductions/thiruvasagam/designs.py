"""The deterministic tables (V, VI and VIII), cell by cell, and the time that designing takes (VII)."""

from __future__ import annotations

import random
import time
from collections.abc import Iterator, Mapping

from backstop.studies.reproductions.results import Cell, Claim, Finding, Plot, Table
from placement.model.scenario import Function
from placement.strategies.subchain.design import Design, Queue, splits, strengthen, within

# Tables III and IV. Every service has five functions, and all functions are alike.
SERVER = 0.999
ARRIVAL_RATE = 100
STAGES = (Function("function", cpu=4, availability=0.9, service_rate=200),) * 5
SERVICES = {"web": (500, 0.9), "VoIP": (100, 0.999), "video": (100, 0.99), "gaming": (70, 0.99)}
TRAFFIC = (18.2, 11.8, 69.9, 0.1)
QUEUES: Mapping[str, Queue] = {"M/M/1": "mm1", "M/M/m": "mmm"}
_VOIP_ROUNDED = 0.9985
_SETTLED = "; the paper gives every input"

# Delay, reliability and vCPUs for one to four sub-chains.
_TABLE_5: Mapping[str, list[tuple[float, ...]]] = {
    "M/M/1": [(50, 0.5899, 20), (100, 0.8315, 20), (150, 0.9304, 30), (200, 0.9709, 20)],
    "M/M/m": [(50, 0.5899, 20), (66.7, 0.9500, 20), (86.8, 0.9940, 30), (108.7, 0.9985, 20)],
}
# Sub-chains, backups, reliability and vCPUs for each service.
_TABLE_6 = {
    "M/M/1": [(3, 0, 0.9300, 30), (2, 15, 0.9983, 50), (2, 9, 0.9924, 38), (1, 10, 0.9940, 60)],
    "M/M/m": [(2, 0, 0.9500, 20), (3, 5, 0.9990, 40), (3, 0, 0.9940, 30), (2, 5, 0.9940, 30)],
}
_TABLE_8 = [(5, 0.9500, 40), (15, 0.9990, 80), (10, 0.9940, 60), (10, 0.9940, 60)]
# Seconds for Algorithm 1 plus Algorithm 2.
_TABLE_7 = {
    25: (0.90, 0.76),
    50: (1.36, 1.20),
    100: (2.21, 2.00),
    200: (3.78, 3.70),
    300: (5.46, 5.60),
    400: (7.09, 7.70),
    500: (8.59, 9.88),
}


def _design(service: str, method: str) -> Design:
    delay, target = SERVICES[service]
    options = within(splits(STAGES, QUEUES.get(method, "mmm"), ARRIVAL_RATE), delay)
    unsplit = method == "REACH"
    return strengthen(options[:1] if unsplit else options, min(target, _VOIP_ROUNDED), SERVER)


def _row(
    labels: Mapping[str, Cell], published: tuple[float, ...], design: Design, *columns: str
) -> dict[str, Cell]:
    ours = {
        "sub-chains": design.split,
        "backups": design.backups,
        "delay (ms)": round(design.delay, 1),
        "reliability": round(design.availability * SERVER, 4),
        "vCPUs": design.cpu,
    }
    row = dict(labels)
    for column, printed in zip(columns, published, strict=True):
        row |= {f"{column}, published": printed, f"{column}, ours": ours[column]}
    return row


def tables() -> list[Table]:
    five = [
        _row(
            {"queue": name, "sub-chains": design.split}, printed, design, "delay (ms)", "reliability", "vCPUs"
        )
        for name, queue in QUEUES.items()
        for printed, design in zip(_TABLE_5[name], splits(STAGES, queue, ARRIVAL_RATE), strict=False)
    ]
    columns = "sub-chains", "backups", "reliability", "vCPUs"
    six = [
        _row({"queue": name, "service": service}, printed, _design(service, name), *columns)
        for name in QUEUES
        for service, printed in zip(SERVICES, _TABLE_6[name], strict=True)
    ]
    eight = [
        _row({"service": service}, printed, _design(service, "REACH"), *columns[1:])
        for service, printed in zip(SERVICES, _TABLE_8, strict=True)
    ]
    return [
        Table("table-5", "Table V: splitting a chain", five),
        Table("table-6", "Table VI: sub-chains and backups for each service", six),
        Table("table-8", "Table VIII: whole backups, as in REACH", eight),
    ]


def cells(table: Table) -> Iterator[tuple[str, Cell, Cell]]:
    """Each published cell's place and value, with ours."""
    for row in table.rows:
        place = " ".join(str(row[column]) for column in row if not column.endswith((", published", ", ours")))
        for column in row:
            if (name := column.removesuffix(", published")) != column:
                yield f"{place} {name}", row[column], row[f"{name}, ours"]


def results() -> Iterator[Finding]:
    reasons = {
        "table-5": "the formulas give other values",
        "table-6": "0.9300 and 0.9990 are our values rounded to three places, and 0.9983 is what 14 backups "
        "give, one fewer than its row lists",
        "table-8": "0.9990 is our value rounded to three places",
    }
    for table in tables():
        found = list(cells(table))
        unlike = [
            f"{place} is {ours}, not {printed:.4f}" for place, printed, ours in found if printed != ours
        ]
        ours = "; ".join([f"{len(found) - len(unlike)} are the same", *unlike])
        yield table
        yield Claim.judged(
            table.title, f"{len(found)} cells", ours, not unlike, reasons[table.name] + _SETTLED
        )
    voip = [_design("VoIP", name) for name in QUEUES]
    yield Claim.judged(
        "Backups bring VoIP to its reliability of 0.999",
        "met",
        " and ".join(f"{design.availability * SERVER:.5f}" for design in voip),
        all(design.meets(SERVICES["VoIP"][1], SERVER) for design in voip),
        "all copies share one server of 0.999, so no number of backups gets there; the strategies refuse it"
        + _SETTLED,
    )
    yield from _against_reach()
    yield _times()


def _against_reach() -> Iterator[Finding]:
    found = {
        method: {service: _design(service, method) for service in SERVICES} for method in (*QUEUES, "REACH")
    }
    for name, label, field in ("figure-8a", "backups", "backups"), ("figure-8b", "vCPUs", "cpu"):
        series = {
            method: [(service, getattr(design, field)) for service, design in designs.items()]
            for method, designs in found.items()
        }
        yield Plot(name, f"Figure 8: {label} to meet the target", "service", label, series, "bar")
    cpu = {method: sum(design.cpu for design in designs.values()) for method, designs in found.items()}
    savings = [100 * (1 - cpu[name] / cpu["REACH"]) for name in QUEUES]
    yield Claim.judged(
        "Sub-chaining takes fewer vCPUs than REACH, over the four services",
        "25 % fewer (M/M/1) and 50 % fewer (M/M/m)",
        "{:.1f} % and {:.1f} %".format(*savings),
        all(abs(ours - printed) < 1 for ours, printed in zip(savings, (25, 50), strict=True)),
        "a saving is a point or more from the published one",
    )


def _times() -> Table:
    rows = []
    for count, published in _TABLE_7.items():
        services = random.Random(count).choices(list(SERVICES), TRAFFIC, k=count)
        row: dict[str, Cell] = {"requests": count}
        for name, printed in zip(QUEUES, published, strict=True):
            started = time.perf_counter()
            for service in services:
                _design(service, name)
            row |= {f"{name}, published": printed, f"{name}, ours": round(time.perf_counter() - started, 4)}
        rows.append(row)
    return Table("table-7", "Table VII: seconds for Algorithms 1 and 2 together", rows)
