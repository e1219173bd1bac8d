"""`backstop repair`."""

from __future__ import annotations

from typing import Annotated

import typer

from backstop.commands._shared.breaking import change_failures
from backstop.harness.api_client import UrlOption
from backstop.harness.lab_options import PortOption
from backstop.output import JsonFlag
from vnf_agent.sockets import OPENFLOW_PORT


def repair(
    spec: Annotated[
        str | None, typer.Argument(metavar="[SPEC]", help="A failure as `fail` took it; all if left out.")
    ] = None,
    port: PortOption = OPENFLOW_PORT,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Undo a failure, or all of them, in a running lab or under a running agent.

    Example: backstop repair
    """
    change_failures("repair", None if spec == "all" else spec, port, url, as_json)
