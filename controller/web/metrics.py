"""Prometheus metrics. Gauges and counters repeat the controller's status; histograms come from its events."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Histogram, disable_created_metrics, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

__all__ = ["Metrics"]

_STATES = ("protected", "unprotected", "degraded", "down", "unknown")
# By the key in the status: the metric's name after its prefix, its type and its help.
_WHOLE = {
    "ready": ("ready", GaugeMetricFamily, "1 once the switches have confirmed the first rules."),
    "links": ("links", GaugeMetricFamily, "Links discovered."),
    "errors": ("errors", CounterMetricFamily, "Errors that the controller has met."),
}
_CHAIN = {
    "on_primary": ("chain_on_primary", GaugeMetricFamily, "1 while the chain is on its primary route."),
    "availability": ("chain_availability", GaugeMetricFamily, "What the plan promises; absent if not known."),
    "failovers": ("chain_failovers", CounterMetricFamily, "Times that a failure has moved the chain."),
    "packets": ("chain_packets", CounterMetricFamily, "Packets that have entered the chain."),
    "loss": ("chain_loss_ratio", GaugeMetricFamily, "The share of the chain's packets lost lately."),
    "confirmed_ms_ago": (
        "chain_evidence_age_seconds",
        GaugeMetricFamily,
        "The age of the last evidence that the chain delivers.",
    ),
}
_SWITCH = {
    "connected": ("switch_connected", GaugeMetricFamily, "1 while the switch is connected."),
    "rules": ("switch_rules", GaugeMetricFamily, "Flow rules on the switch."),
    "groups": ("switch_groups", GaugeMetricFamily, "Groups on the switch."),
}


class Metrics:
    """A Prometheus collector over the latest status, and the counts of the events seen so far."""

    def __init__(self) -> None:
        disable_created_metrics()
        self._status: dict[str, Any] | None = None
        self._registry = CollectorRegistry()
        self._registry.register(self)
        self._recovery = Histogram(
            "backstop_recovery_seconds",
            "From the controller's notice of a failure to the switches' confirmation of its answer.",
            ["by"],
            buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10),
            registry=self._registry,
        )
        for by in ("switch", "controller"):
            self._recovery.labels(by)
        self._solver = Histogram(
            "backstop_solver_seconds",
            "Time taken by each plan and each replanning.",
            buckets=(0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100),
            registry=self._registry,
        )
        self._events = Counter(
            "backstop_events", "The controller's events.", ["kind"], registry=self._registry
        )
        for kind in ("drift", "lossy"):  # an alert can see a rise only in a series that began at 0
            self._events.labels(kind)

    def observe(self, event: dict[str, Any]) -> None:
        self._events.labels(event["kind"]).inc()
        if event["kind"] == "failover":
            self._recovery.labels(event["by"]).observe(event["confirmed"] - event["notified"])
        elif event["kind"] == "plan":
            self._solver.observe(event["seconds"])

    def render(self, status: dict[str, Any] | None) -> bytes:
        """`status` is None if the controller does not answer."""
        self._status = status
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield GaugeMetricFamily("backstop_up", "1 if the controller answers.", status is not None)
        if status is None:
            return
        for key, (name, family, about) in _WHOLE.items():
            yield family(f"backstop_{name}", about, status[key])
        yield GaugeMetricFamily("backstop_elements_down", "Elements that are down.", len(status["down"]))
        yield GaugeMetricFamily("backstop_hosts", "Hosts discovered.", len(status.get("hosts", ())))
        states = GaugeMetricFamily(
            "backstop_chain_state", "1 for the chain's state.", labels=["chain", "state"]
        )
        for name, chain in status["chains"].items():
            for state in _STATES:
                states.add_metric([name, state], chain["state"] == state)
        yield states
        for label, things, table in (
            ("chain", status["chains"], _CHAIN),
            ("switch", status["switches"], _SWITCH),
        ):
            for key, (name, family, about) in table.items():
                metric = family(f"backstop_{name}", about, labels=[label])
                for thing, figures in things.items():
                    if (value := figures.get(key)) is not None:
                        metric.add_metric([thing], value / 1000 if key == "confirmed_ms_ago" else value)
                yield metric
