"""`backstop fail`."""

from __future__ import annotations

from typing import Annotated

import typer

from backstop.commands._shared.breaking import change_failures
from backstop.harness.api_client import UrlOption
from backstop.harness.lab_options import PortOption
from backstop.output import JsonFlag
from placement.model.failures import FORMS
from vnf_agent.sockets import OPENFLOW_PORT


def fail(
    spec: Annotated[
        str | None,
        typer.Argument(
            metavar="SPEC", help=f"{FORMS}, joined by + if at once. With none, lists what is broken."
        ),
    ] = None,
    port: PortOption = OPENFLOW_PORT,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Break something in a running lab, or under a running agent, until `backstop repair`.

    Example: backstop fail link:seattle,paloalto
    """
    change_failures("fail" if spec else None, spec, port, url, as_json)
