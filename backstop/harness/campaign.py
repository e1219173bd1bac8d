"""The trials of `backstop run`: one or more settings, which take turns.

A machine's speed drifts, so each round tries every setting once. Each turn gets a new lab and controller, and
so inherits nothing from the turn before it.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from backstop.harness.deployment import Deployment
from backstop.harness.results import Result, new_result
from backstop.output import tell
from backstop.sweep import Sweep
from backstop.sweep.record import Record
from placement.model.plan import Plan
from placement.model.scenario import Scenario
from topologies.errors import InputError

__all__ = ["Campaign", "Setting"]


class Setting(NamedTuple):
    """A way of recovering, a plan, and the failures to try on them."""

    recovery: str
    plan: Plan
    specs: Sequence[str | None]


class _Case(NamedTuple):
    """One trial, with its place among all of them."""

    number: int
    total: int
    setting: Setting
    spec: str | None


@dataclass
class Campaign:
    """The fields are all that a trial depends on, beside its case. A sweep's record is keyed by them."""

    file: Path
    scenario: Scenario
    lab_options: Mapping[str, Any]
    traffic: str
    stop_controller: bool

    def __post_init__(self) -> None:
        self._started, self._stack = time.monotonic(), ExitStack()
        self._setting: Setting | None = None
        self._made: list[Result] = []

    @contextmanager
    def run(self, settings: Sequence[Setting], repeat: int) -> Iterator[Result]:
        """Make the trials, and give their result. A sweep's trials stay on record until the block ends well.

        If the trials of a single setting are cut short, those so far are given, and the error follows.
        """
        # The time that a plan took differs in each run, and must not keep a sweep from resuming.
        settings = [setting._replace(plan=replace(setting.plan, seconds=0.0)) for setting in settings]
        order = [(setting, spec) for _ in range(repeat) for setting in settings for spec in setting.specs]
        if len(settings) == 1:
            order = [(settings[0], spec) for spec in settings[0].specs for _ in range(repeat)]
        cases = [_Case(number, len(order), *case) for number, case in enumerate(order, 1)]
        record = Record() if len(settings) > 1 else None
        try:
            with self._stack:
                parts = Sweep(record=record).map(self, cases, "trials") if record else list(map(self, cases))
        except (KeyboardInterrupt, InputError):
            if record:
                tell("stopped; run the same command again to resume")
            elif self._made:
                yield self._joined(settings, self._made)
            raise
        yield self._joined(settings, parts)
        if record:
            record.forget()

    def __call__(self, case: _Case) -> Result:
        """One trial, and the conditions in which it was made."""
        setting = case.setting
        if setting is not self._setting:
            self._start_lab(setting)
        tell(f"trial {case.number} of {case.total}: {case.spec or 'no failure'}")
        for trial in self._lab.trials(
            [case.spec], stop_controller=self.stop_controller, traffic=self.traffic
        ):
            trial.update(recovery=setting.recovery, strategy=setting.plan.strategy)
            functions = self._lab.stats() if case.number == case.total else {}
            self._made.append({**self._conditions, "functions": functions, "trials": [trial]})
        return self._made[-1]

    def _start_lab(self, setting: Setting) -> None:
        self._stack.close()
        started = time.monotonic() if self._setting else self._started
        self._setting = setting
        tell(
            f"starting {len(self.scenario.network.nodes)} switches and the controller "
            f"({setting.recovery}, {setting.plan.strategy})"
        )
        self._lab = self._stack.enter_context(
            Deployment(self.file, setting.recovery, plan=setting.plan, **self.lab_options)
        )
        seconds = round(time.monotonic() - started, 1)
        self._conditions = {"lab": self._lab.ask_agent("conditions"), "start_seconds": seconds}

    def _joined(self, settings: Sequence[Setting], parts: Sequence[Result]) -> Result:
        """In a sweep, `recovery` and `strategy` list the settings, and each trial names its own."""
        recoveries = ",".join(dict.fromkeys(setting.recovery for setting in settings))
        plans = {setting.plan.strategy: setting.plan for setting in settings}
        result = new_result(settings[0].plan, recoveries, self.traffic, self.stop_controller)
        if len(plans) > 1:
            result["strategy"] = ",".join(plans)
            result["refused"] = {
                f"{name} ({strategy})": reason
                for strategy, plan in plans.items()
                for name, reason in new_result(plan)["refused"].items()
            }
        if parts:
            result |= parts[0] | {"functions": parts[-1]["functions"]}
        return result | {"trials": [trial for part in parts for trial in part["trials"]]}
