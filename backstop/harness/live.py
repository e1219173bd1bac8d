"""The object that scripts, commands and benchmarks use to drive a running network."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import Any, Self
from urllib.parse import urlencode

from backstop.harness.api_client import Client, api_path
from backstop.harness.checks import check_positive
from backstop.harness.instances import instance_stats
from backstop.harness.results import Result, new_result
from backstop.harness.summary import summarise
from backstop.harness.testbed import Status, Testbed
from backstop.harness.trials import check_specs, run_trial, specs_to_try
from controller.web.patches import patched_chain
from placement.model.scenario import Chain, Scenario
from placement.model.shapes import PROGRAMS
from placement.scenario_file import parse_chain
from topologies.errors import InputError

__all__ = ["LiveNetwork", "checked_definition"]

Definition = Mapping[str, Any]
_LOG = logging.getLogger("backstop")
_STATES = ("protected", "unprotected", "degraded", "down", "unknown")


class WaitTimeout(InputError, TimeoutError):
    """A chain did not reach the state that a script waited for."""


class LiveNetwork(Testbed):
    """A running network with its controller and agent, from `attach`, `lab` or `connect`.

    Every method blocks until its work is done. Bad input, or a change that the controller refuses, raises
    `InputError` and changes nothing. The public methods are those that docs/python.md lists.

    It works in any thread, and sets no signal handler. `attach` uses child processes. `lab` runs its agent in
    threads of your process, and raises your limit on open files.

    Attributes:
        url: The address of the live page, with its token. Commands take it as `--url`.

    Example:
        >>> with backstop.lab("diamond.yaml") as live:  # doctest: +SKIP
        ...     live.fail("switch:upper")
        ...     print(live.wait("web", "degraded")["path"])
    """

    _is_ours = True  # False if the user started the controller, whose settings then hold in full
    _has_socket = True  # False if only the controller's REST API can be reached
    _started: ExitStack | None = None  # it stops what `_start` has started

    def __enter__(self) -> Self:
        if not self._started:
            with ExitStack() as stack:
                self._start(stack)
                self._started = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self, stack: ExitStack) -> None:
        """Start the controller and the agent, unless they are the user's own."""

    def close(self) -> None:
        """Stop what `attach` or `lab` started, as the end of a `with` block does."""
        if started := self._started:
            self._started = None
            started.close()

    @property
    def url(self) -> str | None:
        raise NotImplementedError

    def _request(self, method: str, path: str, body: object = None) -> Any:
        self._check_open()
        return Client(self.url).request(method, path, body)

    # Changes

    def add_chain(self, name: str, definition: Definition) -> None:
        """Add a chain, written as in a scenario file. Returns when its rules are on the switches."""
        definition = checked_definition(definition)
        if self._has_socket:
            scenario = self.discovered()
            chain = parse_chain(name, definition, scenario)
            if _runs_program(chain, scenario) and chain.name not in scenario.chains:
                self.call("change", put=[asdict(chain)])
                return
        self._request("POST", api_path("chains"), {**definition, "name": name})

    def set_chain(self, name: str, changes: Definition) -> None:
        """Change only the keys that are given. None restores a key's default."""
        changes = checked_definition(changes)
        if self._has_socket and (old := (scenario := self.discovered()).chains.get(str(name))):
            chain = parse_chain(name, patched_chain(old, changes), scenario)
            if _runs_program(chain, scenario):
                self.call("change", put=[asdict(chain)], expected=[asdict(old)], confirmed=False)
                return
        self._request("PATCH", api_path("chains", str(name)), changes)

    def remove_chain(self, name: str) -> None:
        """Remove a chain, and stop the instances that only it used."""
        self._request("DELETE", api_path("chains", str(name)))

    def set_function(self, name: str, changes: Definition) -> None:
        """Change only the keys that are given, or add the function. It must be of a built-in kind."""
        method = "PATCH" if name in self.discovered().functions else "PUT"
        self._request(method, api_path("functions", str(name)), checked_definition(changes))

    def drain(self, element: str) -> None:
        """Move traffic off `link:A,B`, `switch:A`, `server:A` or `machine:NAME`, and keep it off."""
        self._request("POST", "/api/drain", {"element": element})

    def undrain(self, element: str) -> None:
        """Let a drained element be used again."""
        self._request("POST", "/api/undrain", {"element": element})

    # Looking inside

    def wait(self, chain: str, state: str = "protected", timeout: float = 60) -> dict[str, Any]:
        """Wait until a chain is in a state, and return its part of `status`.

        After `timeout` seconds it raises an `InputError` that is also a `TimeoutError`.
        """
        if state not in _STATES:
            raise InputError(f"state: expected one of {', '.join(_STATES)}, found {state!r}")
        check_positive("timeout", timeout)
        seen: dict[str, Any] = {}

        def reached(status: Status) -> bool:
            if chain not in status["chains"]:
                raise InputError(f"there is no chain {chain!r}")
            seen.update(status["chains"][chain])
            return bool(seen["state"] == state)

        deadline = time.monotonic() + timeout
        try:
            self.wait_until(reached, "answering", timeout)
        except InputError:
            if not seen or time.monotonic() < deadline:
                raise
            reason = f": {seen['reason']}" if seen["reason"] else ""
            raise WaitTimeout(
                f"chain {chain!r} was not {state} after {timeout:g} s; it is {seen['state']}{reason}"
            ) from None
        return seen

    def trace(
        self,
        source: str,
        target: str,
        *,
        protocol: str | None = None,
        port: int | None = None,
        vlan: int | None = None,
        fail: str | None = None,
    ) -> dict[str, Any]:
        """Follow a packet through the rules, as `trace --json` does. `fail` only supposes a failure."""
        given = {"from": source, "to": target, "protocol": protocol, "port": port, "vlan": vlan, "fail": fail}
        query = urlencode({key: value for key, value in given.items() if value is not None})
        return dict(self._request("GET", f"/api/trace?{query}"))

    def stats(self, instance: str | None = None) -> dict[str, Any]:
        """One instance's counters, alerts and output, or every instance's by name, as `stats --json`."""
        self._check_open()
        return instance_stats(self.ask_agent("stats"), instance)

    # Failures

    def fail(self, spec: str) -> None:
        """Break something, such as `link:s1,s2`, until `repair`. The controller may not have noticed yet."""
        self._accept_faults()
        self.ask_agent("fail", spec=spec)

    def repair(self, spec: str | None = None) -> Status:
        """Undo a failure, or all of them. Returns the status, once the controller has nothing left to do."""
        self.ask_agent("repair", spec=spec)
        return self.settle()

    def _accept_faults(self) -> None:
        """Note what is down now, so that a later `settle` does not wait for it to return."""

    def measure(
        self, fail: str | Sequence[str] = (), *, repeat: int = 1, seconds: float = 1.0, traffic: str = "udp"
    ) -> Result:
        """Make `repeat` trials of each failure, or of steady traffic, as `measure --json` does.

        Probes go on for `seconds` after each failure. `traffic="tcp"` adds real connections. Each failure is
        repaired after its trial, and those that were there before are left alone.
        """
        given = [fail] if isinstance(fail, str) else fail
        if not isinstance(given, Sequence) or not all(isinstance(spec, str) for spec in given):
            raise InputError(f"fail: expected a failure such as 'link:s1,s2', or a list, found {fail!r}")
        if not isinstance(repeat, int) or repeat < 1:
            raise InputError(f"repeat: expected a whole number above 0, found {repeat!r}")
        if traffic not in ("udp", "tcp"):
            raise InputError(f"traffic: expected udp or tcp, found {traffic!r}")
        check_positive("seconds", seconds)
        result, scenario = self.new_result(traffic), self.discovered()
        check_specs(given, scenario)
        if not (specs := specs_to_try(given, scenario, self.plan(), _LOG.warning)):
            raise InputError("no chain is admitted, so there is nothing to measure")
        self._accept_faults()
        result["trials"] += self.trials(specs * repeat, traffic=traffic, seconds=seconds)
        self.settle()
        return result | {"functions": self.stats(), "summary": summarise(result)}

    def new_result(self, traffic: str = "udp") -> Result:
        """A result with this network's conditions, and no trial yet."""
        recovery = self.wait_until(bool, "ready", 30)["recovery"]
        return new_result(self.plan(), recovery, traffic) | {"lab": self.ask_agent("conditions")}

    def trials(
        self, specs: Iterable[str | None], make: Callable[..., Any] = run_trial, **options: Any
    ) -> Iterator[Any]:
        """The trial loop. Yield `make(self, spec, **options)` for each failure, while it is still in place.

        `make` waits until the network is at rest, breaks it, and measures. What it broke is repaired however
        the trial ends. Failures that were there before are left alone.
        """
        for spec in specs:
            earlier, was_awake = self._failures(), self.awake
            try:
                yield make(self, spec, **options)
            finally:
                with suppress(InputError):  # the agent may be what has gone wrong
                    for ours in self._failures() - earlier:
                        self._undo(ours)
                if was_awake:
                    self.set_frozen(False)
            if self._is_ours:
                self._skip_hold_downs()

    def trial(self, spec: str | None = None, make: Callable[..., Any] = run_trial, **options: Any) -> Any:
        """One turn of `trials`."""
        [trial] = self.trials([spec], make, **options)
        return trial

    def _skip_hold_downs(self) -> None:
        """The waits after a repair keep traffic off a flapping part. Here they would only cost time."""
        with suppress(InputError, OSError):  # the next trial reports what is wrong
            self.ask_agent("shorten_holds")
            self.ask_agent("wait_live")
            if self.awake:
                self.call("clear_hold_downs")

    def _failures(self) -> set[str]:
        return set(self.ask_agent("status")["failed"])

    def _undo(self, spec: str) -> None:
        self.ask_agent("repair", spec=spec)


def _runs_program(chain: Chain, scenario: Scenario) -> bool:
    """The REST API refuses such a chain. Whoever can open the controller's socket may still ask for it."""
    return any(scenario.functions[function].kind in PROGRAMS for function in chain.through)


def checked_definition(definition: Definition) -> dict[str, Any]:
    """The definition as JSON can carry it."""
    try:
        return dict(json.loads(json.dumps({**definition}, allow_nan=False)))
    except (TypeError, ValueError):
        raise InputError(f"expected a dict of text, numbers and lists, found {definition!r}") from None
