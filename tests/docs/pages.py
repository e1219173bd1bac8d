"""Find the commands that a page shows: in its code blocks, and in backticks in its text."""

import re
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

PROMPT = "mininet> "
OURS = ("backstop", "ryu-manager", "sudo", "make", "mn", "pip", "export", "dask", "etcd", "promtool", "curl")
_BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$|(?<=\n\n)((?: {4}[^\n]*\n)+)", re.MULTILINE | re.DOTALL)
_SHELLS = ("sh", "bash", "shell", "console")
_PLACEHOLDER = re.compile(r"(?<![\w$])[A-Z]+(?![\w=])|\[|\.\.\.|…|\|")
_AT_THE_PROMPT = re.compile(r"(iperf|iperfudp|dpctl|[hs]\d\w*) [a-z]|link \w+ \w+ (up|down)|pingall")


@dataclass(frozen=True)
class Shown:
    """A command for a shell, or for Mininet's prompt. `inline` ones stand in a sentence or a table."""

    text: str
    prompt: bool = False
    inline: bool = False


def bare(command):
    """A command without its leading variables and `sudo`, and with our programs under their plain names."""
    command = re.sub(r'"?\$\(command -v ([\w-]+)\)"?|\.venv/bin/([\w-]+)(?= )', r"\1\2", command)
    return re.sub(r"""^((\w+=("[^"]*"|'[^']*'|\S*)|sudo( -\S+)*|env) +)+""", "", command)


def commands(page: Path):
    """In the page's order, but with those in its text last."""
    text = page.read_text()
    for language, fenced, indented in _BLOCK.findall(text):
        lines = [line.strip() for line in (fenced or indented).splitlines() if line.strip()]
        if language in _SHELLS or (not language and _is_shell(lines[0])) or lines[0].startswith(PROMPT):
            yield from _split(lines)
    at_prompt = False
    for line in _BLOCK.sub("", text).splitlines():
        at_prompt = line.startswith("|") and (at_prompt or "prompt" in line.split("|")[1])
        first_cell = line.split("|")[1] if at_prompt else ""
        for span in re.findall(r"`([^`]+)`", line):
            if _PLACEHOLDER.search(bare(span)):
                continue
            if f"`{span}`" in first_cell or _AT_THE_PROMPT.match(span):
                yield Shown(span, prompt=True, inline=True)
            elif bare(span).startswith("backstop "):
                yield Shown(span, inline=True)


def files(page: Path):
    """The files that a page asks its reader to save: a code block after a sentence that names one."""
    text = page.read_text()
    for block in _BLOCK.finditer(text):
        suffix = {"python": "py"}.get(block[1], block[1])
        paragraph = text[: block.start()].rstrip().rpartition("\n\n")[2]
        if suffix and (names := re.findall(rf"`([\w-]+\.{suffix})`", paragraph)):
            yield names[-1], block[2]


def _is_shell(line):
    """Tell an unlabelled block of commands from a formula, a drawing or a sample of output."""
    first, second, *_ = [*line.split(), ""]
    if first in ("$", "#", ".", "cd") or re.match(r"\w+=|\$\w|\.?[\w.]+/[\w/.-]+$", first):
        return True
    return first in OURS or (second != "=" and bool(shutil.which(first)))


def _split(lines):
    if any(line.startswith("$ ") for line in lines):  # a session, in which the other lines are output
        lines = [line.removeprefix("$ ") for line in lines if line.startswith(("$ ", PROMPT))]
    command = ""
    for line in lines:
        if line.startswith(PROMPT):
            yield Shown(re.sub(r"\s+# .*", "", line.removeprefix(PROMPT)), prompt=True)
            continue
        command += line
        try:
            words = shlex.split(command, comments=True)
        except ValueError:  # it ends in a backslash, or inside quotes
            command = command.removesuffix("\\") + " "
            continue
        if words:
            yield Shown(re.sub(r"\s+# .*", "", command))
        command = ""
    assert not command, f"unfinished command: {command}"
