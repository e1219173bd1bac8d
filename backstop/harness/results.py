"""The result of `run`, `measure` and `demo`: one document, and the same as tables and rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from backstop.harness.lab_options import describe
from backstop.harness.summary import in_words, label, outages, percentile, summarise
from backstop.harness.trials import passed
from backstop.output import print_json, print_table, say, write_csv
from placement.model.plan import Plan

__all__ = ["Result", "all_well", "csv_rows", "new_result", "print_result", "publish"]

VERSION = 1
Result = dict[str, Any]
_STEPS = ("notified_ms", "sent_ms", "confirmed_ms")
_COUNTS = {"sent": "sent", "lost": "lost", "dup": "duplicates", "reord": "reordered", "bypassed": "bypassed"}
_TCP_COUNTS = {"conns": "connections", "broken": "connections_broken"}
_METHOD = (
    "Outage runs from the last probe before a loss to the first after it, averaged over both directions, "
    "as in RFC 8456 section 5.4.2"
)


def new_result(
    plan: Plan, recovery: str = "in-switch", traffic: str = "udp", stopped: bool = False
) -> Result:
    caveat = "." if recovery == "reactive" else "; our backups are installed beforehand, which it excludes."
    return {
        "version": VERSION,
        "strategy": plan.strategy,
        "recovery": recovery,
        "traffic": traffic,
        "controller_stopped": stopped,
        "method": _METHOD + caveat,
        "refused": {name: chain.reason for name, chain in plan.chains.items() if not chain.admitted},
        "lab": None,
        "start_seconds": None,
        "trials": [],
        "summary": [],
        "functions": {},
    }


def all_well(result: Result) -> bool:
    chains = (chain for trial in result["trials"] for chain in trial["chains"].values())
    return not result["refused"] and all(map(passed, chains))


def csv_rows(result: Result) -> Iterator[dict[str, object]]:
    """A row for each chain in each trial."""
    for number, trial in enumerate(result["trials"], 1):
        for name, chain in trial["chains"].items():
            yield {
                "version": VERSION,
                "trial": number,
                "failure": trial["failure"],
                "chain": name,
                **{key: value for key, value in chain.items() if key != "timeline"},
                **{f"controller_{step}": trial["controller"][step] for step in _STEPS},
                "recovery": trial.get("recovery", result["recovery"]),
                **{f"lab_{key}": value for key, value in result["lab"].items()},
                "lab_bfd_ms": trial["bfd_ms"],
                "false_alarms": trial["false_alarms"],
                "happened": trial.get("happened", True),
                "strategy": trial.get("strategy", result["strategy"]),
            }


def publish(result: Result, as_json: bool, csv: Path | None = None, summary_csv: Path | None = None) -> None:
    """Sum up the trials, print the result, and write the CSV files that were asked for."""
    result["summary"] = summarise(result)
    (print_json if as_json else print_result)(result)
    if csv:
        write_csv(csv, list(csv_rows(result)))
    if summary_csv:
        write_csv(summary_csv, result["summary"])


def _over(rows: Sequence[Mapping[str, Any]], key: str, combine: Any) -> float | None:
    values = [row[key] for row in rows if row.get(key) is not None]
    return round(combine(values), 1) if values else None


def _verdict(seen: Sequence[Mapping[str, Any]]) -> str:
    tried = [chain["recovered"] for chain in seen if chain["happened"]]
    if not tried:
        return "NOT TRIED"
    verdict = "yes" if all(tried) else f"NO: {sum(tried)} of {len(tried)}" if len(seen) > 1 else "NO"
    return verdict + (f", {len(seen) - len(tried)} NOT TRIED" if len(tried) < len(seen) else "")


def print_result(result: Result) -> None:
    groups: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    accounts: dict[str, list[Mapping[str, Any]]] = {}
    for trial in result["trials"]:
        failure = label(trial, result)
        accounts.setdefault(failure, []).append(trial["controller"])
        for name, chain in trial["chains"].items():
            groups.setdefault((failure, name), []).append({**chain, "happened": trial.get("happened", True)})
    # Chains that a failure did not affect are left out, unless it affected none.
    notable = {
        key
        for key, seen in groups.items()
        if any(
            chain["touched"] or chain["lost"] or chain.get("lost_before") or not passed(chain)
            for chain in seen
        )
    }
    harmful = {failure for failure, _ in notable} - {"none"}
    shown = {key: seen for key, seen in groups.items() if key in notable or key[0] not in harmful}
    if shown:
        _print_chains(shown, result["traffic"] == "tcp")
    if len(shown) < len(groups):
        say("Chains that a failure did not touch, and that lost nothing, are not listed.")
    _print_moves(accounts)
    if len(result["trials"]) > len(summary := summarise(result)):
        _print_summary(summary)
    say()
    for (failure, name), seen in groups.items():
        for remark in dict.fromkeys(remark for chain in seen for remark in _remarks(chain)):
            say(f"{failure}: {name}: {remark}", "yellow")
    for name, reason in result["refused"].items():
        say(f"{name}: refused: {reason}", "red")
    if restarts := sum(trial.get("restarts", 0) for trial in result["trials"]):
        say(f"Trials started again after a false alarm, before anything was broken: {restarts}.")
    if alarmed := sum(bool(trial["false_alarms"]) for trial in result["trials"]):
        say(
            f"In {alarmed} of the trials there was a false alarm before the failure.",
            "yellow",
        )
    if any(chain.get("slowed") for trial in result["trials"] for chain in trial["chains"].values()):
        say("The machine was busy, so probes were at times slowed to a tenth of their rate.", "yellow")
    if result["lab"]:
        say(f"Lab: {describe(result['lab'])}.", "dim")
        say(result["method"], "dim")


def _print_summary(summary: Sequence[Mapping[str, Any]]) -> None:
    say()
    columns = ["kind", "recovery", "strategy", "trials", "unrecovered", "median ms", "low ms", "high ms"]
    title = "The worst chain's outage in each trial, with a 95 % interval for the median"
    rows = (
        ["no end" if cell is None and row["unrecovered"] else cell for cell in row.values()]
        for row in summary
    )
    print_table(columns, rows, title)


def _print_moves(accounts: Mapping[str, Sequence[Mapping[str, Any]]]) -> None:
    rows = [
        [
            failure,
            moves[0]["by"],
            f"{len(moves)} of {len(seen)}",
            *(_over(moves, step, median) for step in _STEPS),
        ]
        for failure, seen in accounts.items()
        if (moves := [account for account in seen if account["by"]])
    ]
    if rows:
        say()
        title = "The controller, in ms after the failure"
        print_table(["failure", "first moved by", "in trials", "notified", "sent", "confirmed"], rows, title)


def _print_chains(groups: Mapping[tuple[str, str], Sequence[Mapping[str, Any]]], tcp: bool) -> None:
    repeated = any(len(seen) > 1 for seen in groups.values())
    shares = {"median outage ms": 50, "worst ms": 100} if repeated else {"outage ms": 50}
    columns = [
        ("no-failure gap ms", "baseline_gap_ms", median),
        ("Hz", "rate_hz", min),
        *((title, key, sum) for title, key in (_COUNTS | _TCP_COUNTS if tcp else _COUNTS).items()),
        *([("stall ms", "longest_stall_ms", max)] if tcp else []),
    ]
    rows = (
        [
            *names,
            _verdict(seen),
            *(in_words(percentile(outages(seen), share)) for share in shares.values()),
            *(_over(seen, key, combine) for _, key, combine in columns),
        ]
        for names, seen in groups.items()
    )
    print_table(["failure", "chain", "recovered", *shares, *(title for title, _, _ in columns)], rows)


def _remarks(chain: Mapping[str, Any]) -> Iterator[str]:
    if "reason" in chain:
        yield chain["reason"]
    elif not chain["recovered"] and not chain["protected"]:
        yield "the plan has no backup for this failure"
    if chain.get("lost_before"):
        yield f"{chain['lost_before']} more probes were lost before the failure, and are not in the outage"
    if allowed := chain.get("bypassed_fail_open", 0):
        yield "probes went round a function that is marked fail_open"
    if chain["bypassed"] > allowed:
        yield "probes were delivered without crossing every function"
    if chain.get("connections_unopened"):
        yield "some TCP connections could not be opened"
    if chain.get("sender_stall_ms", 0) > 5:
        yield "the machine held up the sender during the outage, which may have lengthened it"
