"""Writing a report: the page, the plot files, and what is needed to repeat the result."""

from __future__ import annotations

import base64
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from itertools import product
from pathlib import Path
from typing import Any

import jinja2

from backstop.output import write_text
from backstop.reports import plotting
from backstop.reports._content import CONTENT
from backstop.reports._inputs import inputs
from placement.model.scenario import Scenario

_PACKAGES = ("sfc-backstop", "highspy", "pulp", "networkx", "rustworkx", "numpy", "scipy", "topohub")
_LAB_PACKAGES = ("ryu", "os-ken", "eventlet", "mininet")


def publish(
    command: str, path: Path | None, plots: Path | None, source: Path, scenario: Scenario, *results: Any
) -> None:
    with plotting.styled():
        content = CONTENT[command](scenario, *results)
        drawn = [plot for section in content.sections for plot in section.plots]
        images = {plot.name: plotting.image(plot.figure, "svg") for plot in drawn}
        if plots:
            for plot, kind in product(drawn, ("svg", "png", "pdf")):
                plotting.save(plot.figure, plots / f"{plot.name}.{kind}")
    if not path:
        return
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["base64"] = lambda data: base64.b64encode(data).decode()
    files = inputs(source, scenario)
    page = templates.get_template("report.html.j2").render(
        content=content,
        images=images,
        source=source.name,
        scenario_text=files.get(source.name, b"").decode(errors="replace"),
        files={**files, f"{command}-result.json": json.dumps(content.result).encode()},
        command=_command_line(command, source, scenario),
        settings=_settings(scenario),
        versions=_versions(lab=command == "run"),
        made=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    )
    write_text(path, page.encode(errors="replace").decode())  # a file's name need not be valid Unicode


def _command_line(command: str, source: Path, scenario: Scenario) -> str:
    if sys.argv[1:2] == [command]:
        return shlex.join(["backstop", *sys.argv[1:]])
    return shlex.join(["backstop", command, str(source), "--seed", str(scenario.placement.seed)])


def _settings(scenario: Scenario) -> dict[str, object]:
    placement = scenario.placement
    limit = "the strategy's own" if placement.time_limit is None else f"{placement.time_limit:g} s"
    return {
        "seed": placement.seed,
        "objective": placement.objective,
        "time limit": limit,
        **placement.options,
    }


def _versions(lab: bool) -> dict[str, str]:
    versions = {
        "machine": f"{platform.system()} {platform.release()}, {platform.machine()}, {os.cpu_count()} cores",
        "Python": platform.python_version(),
    }
    for package in _PACKAGES + (_LAB_PACKAGES if lab else ()):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    if lab and shutil.which("ovs-ofctl"):
        answer = subprocess.run(["ovs-ofctl", "--version"], capture_output=True, text=True, check=False)
        versions["Open vSwitch"] = answer.stdout.partition("\n")[0].rpartition(" ")[2]
    return versions
