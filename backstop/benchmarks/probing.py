"""The benchmarks' kind of trial, for the loop in `LiveNetwork.trials`."""

from __future__ import annotations

from typing import Any

from backstop.harness.live import LiveNetwork
from backstop.harness.trials import Trial, probe_through
from mininet_scenarios.probes.service import Rates, TrialRequest
from placement.model.scenario import Scenario
from topologies.errors import InputError

__all__ = ["probe"]


def probe(
    live: LiveNetwork, spec: str, scenario: Scenario, rates: Rates, grace: float = 20, **options: Any
) -> Trial:
    """It needs no controller, since a baseline has none. The options are `TrialRequest`'s."""
    trial = probe_through(live, TrialRequest(scenario, rates, spec, seconds=0.5, grace=grace, **options))
    if trial.get("doubt"):
        raise InputError(f"{spec} did not happen: {trial['doubt']}")
    return trial
