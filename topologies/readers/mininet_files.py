"""MiniEdit files and Mininet `--custom` scripts. Switches become nodes, and hosts their addresses."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from topologies.draft import Draft
from topologies.errors import InputError
from topologies.readers.miniedit import read_miniedit

__all__ = ["read_script"]

_SCRIPT_SECONDS = 60


def read_script(path: Path, choice: str, run_scripts: bool) -> Draft:
    if not (run_scripts or os.environ.get("BACKSTOP_RUN_SCRIPTS") == "1"):
        raise InputError(
            f"{path}: reading a Mininet script runs it; if you trust it, give --run-scripts to "
            "`backstop topology` or `backstop init`, or set BACKSTOP_RUN_SCRIPTS=1 for any command"
        )
    # In a process of its own, so that what it prints, changes or exits is not ours.
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "topology.json")
        command = [sys.executable, "-P", str(Path(__file__).with_name("mininet_child.py"))]
        try:
            ran = subprocess.run(
                [*command, str(path), choice, str(answer)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=_SCRIPT_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"{path}: still running after the limit of {_SCRIPT_SECONDS} s") from None
        if not answer.exists():
            raise InputError(f"{path}: the script ended with status {ran.returncode} and no topology")
        document = json.loads(answer.read_text())
    if "error" in document:
        raise InputError(document["error"])
    return read_miniedit(document, str(path))
