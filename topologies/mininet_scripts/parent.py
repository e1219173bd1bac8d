"""Starts the process in which a script runs, so that what it prints, patches or exits is not ours."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from topologies.draft import Draft
from topologies.errors import InputError
from topologies.readers.miniedit import read_miniedit
from topologies.text import read_text

__all__ = ["read_script"]

_SECONDS = 60
# The child must run this copy of the package, whether or not it is the installed one.
_START = (
    "import sys; sys.path.insert(0, sys.argv.pop(1)); "
    "from topologies.mininet_scripts.child import main; del sys.path[0]; main(*sys.argv[1:])"
)


def read_script(path: Path, choice: str, run_scripts: bool) -> Draft:
    """`choice` is what follows the colon in `custom.py:mytopo,3`."""
    if not (run_scripts or os.environ.get("BACKSTOP_RUN_SCRIPTS") == "1"):
        raise InputError(
            f"{path}: reading a Mininet script runs it; if you trust it, give --run-scripts to "
            "`backstop topology` or `backstop init`, or set BACKSTOP_RUN_SCRIPTS=1 for any command"
        )
    text, _ = read_text(path, 64)
    version, other = ("2", "3") if re.match(r"#!.*python2", text) else ("3", "2")
    answer = _run(path, choice, version)
    if answer.get("try_other_python"):
        second = _run(path, choice, other)
        # If neither version works, the one that could at least parse the script has the useful error.
        if not second.get("try_other_python") or (answer.get("unparsed") and not second.get("unparsed")):
            answer, version = second, other
    if "error" in answer:
        raise InputError(answer["error"])
    draft = read_miniedit(answer["network"], str(path))
    draft.notes += answer["assumptions"]
    draft.unused += answer["unused"]
    if version == "2" and other == "2":
        draft.notes.append("read as Python 2")
    return draft


def _run(path: Path, choice: str, version: str) -> dict[str, Any]:
    root = Path(__file__).parents[2]
    environment = {name: value for name, value in os.environ.items() if not name.endswith("DISPLAY")}
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer.json")
        try:
            ran = subprocess.run(
                [sys.executable, "-P", "-c", _START, str(root), str(path), choice, version, str(answer)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment | {"TMPDIR": folder, "XDG_CACHE_HOME": folder, "MPLBACKEND": "agg"},
                start_new_session=True,  # without a terminal, not even /dev/tty can show a prompt
                timeout=_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"{path}: still running after the limit of {_SECONDS} s") from None
        if not answer.exists() or not answer.stat().st_size:
            raise InputError(f"{path}: the script ended with status {ran.returncode} and no topology")
        return json.loads(answer.read_text())
