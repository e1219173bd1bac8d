"""What `backstop fail` and `backstop repair` have in common."""

from __future__ import annotations

from contextlib import suppress

from backstop.api_client import Client, Refused
from backstop.output import print_json, say
from topologies.errors import InputError
from vnf_agent.sockets import ask_agent, lab_socket

__all__ = ["change_failures"]


def change_failures(op: str | None, spec: str | None, port: int, url: str | None, as_json: bool) -> None:
    """Have the agent `fail` or `repair`, or neither, and print what is broken then.

    With a `url`, the controller there passes the request on to its agent.
    """
    arguments = {"spec": spec} if spec else {}
    if url:
        try:
            client = Client(url)
            lab = (
                client.request("POST", f"/api/lab/{op}", arguments)
                if op
                else client.request("GET", "/api/lab")
            )
        except Refused as refusal:
            raise InputError(str(refusal)) from None
        if not lab["attached"]:
            raise InputError(lab["reason"])
        failed = lab["failed"]
    else:
        if op:
            ask_agent(lab_socket(port), op, **arguments)
        if op == "repair":
            with suppress(InputError):  # a port may be down for a reason of the user's own
                ask_agent(lab_socket(port), "wait_live", seconds=10)
        failed = ask_agent(lab_socket(port), "status")["broken"]
    if as_json:
        print_json({"failed": failed})
    else:
        say(f"failed: {', '.join(failed) or 'nothing'}")
