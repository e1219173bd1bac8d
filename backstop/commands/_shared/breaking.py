"""What `backstop fail` and `backstop repair` have in common."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from backstop.harness.api_client import Client
from backstop.output import print_json, say
from topologies.errors import InputError
from vnf_agent.sockets import ask_agent, lab_socket

__all__ = ["change_failures"]


def change_failures(op: str | None, spec: str | None, port: int, url: str | None, as_json: bool) -> None:
    """Have the agent `fail` or `repair`, or neither, and print what is broken then.

    With a `url`, the controller there passes the request on to its agent.
    """
    try:
        failed = _change(op, spec, port, url)
    except InputError:
        if spec and op == "fail":
            _explain_appliances(spec, port, url)
        raise
    if as_json:
        print_json({"failed": failed})
    else:
        say(f"failed: {', '.join(failed) or 'nothing'}")


def _change(op: str | None, spec: str | None, port: int, url: str | None) -> Any:
    arguments = {"spec": spec} if spec else {}
    if url:
        request = Client(url).request
        lab = request("POST", f"/api/lab/{op}", arguments) if op else request("GET", "/api/lab")
        if not lab["attached"]:
            raise InputError(lab["reason"])
        return lab["failed"]
    if op:
        ask_agent(lab_socket(port), op, **arguments)
    if op == "repair":
        with suppress(InputError):  # a port may be down for a reason of the user's own
            ask_agent(lab_socket(port), "wait_live", seconds=10)
    return ask_agent(lab_socket(port), "status")["broken"]


def _explain_appliances(spec: str, port: int, url: str | None) -> None:
    """The agent knows no chain that runs on appliances, so only the controller can give the true cause."""
    from backstop.harness.attached import joined
    from backstop.harness.trials import refuse_appliances

    try:
        testbed = joined(port, url)
        scenario, plan = testbed.discovered(), testbed.plan()
    except (InputError, OSError):
        return  # the caller reports the agent's own error
    if scenario.appliances:
        refuse_appliances(spec, scenario, plan)
