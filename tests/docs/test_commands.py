"""Run every command that the docs show, page by page, each page in a sandbox of its own.

A new kind of command fails here until one of the tables below says how to run it.

Each page is run from top to bottom, so it must make any file that it uses. The commands are those in code
blocks, and complete `backstop` and prompt commands in backticks. One with a placeholder in capitals is not
run, and neither is a block labelled `text`.
"""

import re
import shlex
import time
from functools import cache
from pathlib import Path

import pytest

from backstop.cli import command_tree
from backstop.commands.bench import NAMES as BENCHMARKS
from backstop.studies.reproductions import PAPERS
from tests.docs import pages
from tests.docs.pages import Shown, bare
from tests.docs.reader import Reader, is_client
from tests.stock import stock

PAGES = [Path("README.md"), *sorted(Path("docs").rglob("*.md"))]
EXAMPLES = "mininet_scenarios/scenarios"

# The programs that may be run in the sandbox. The first is none at all: a line that only sets a variable.
PROGRAMS = (
    r"|backstop|ryu-manager|mn|ovs-\w+|curl|openssl|\$new|dask|promtool|make|apt-get"
    r"|export|kill|cat|\. activate"
)
# Commands that would change this machine, run this test again, or repeat another test. Each has what runs it.
ELSEWHERE = {
    r"(\S*/)?pip install|python3\S* -m venv|git clone|cd backstop": "scripts/check-install",
    r"\.ci/run|scripts/|PYTHON=|pytest": "CI itself",
    r"backstop bench (failover|scale)": "tests/controller/test_benchmarks.py",
    r"backstop bench api": "tests/controller/web/test_bench_api.py",
    r"\S*python -m tests.controller.differential": "tests/controller/differential",
    r"backstop bench placement": "tests/placement/strategies",
    r"backstop bench online": "tests/backstop/experiments/test_command.py",
    r"backstop bench readers": "tests/topologies/test_formats.py",
    r"backstop reproduce thiruvasagam": "tests/backstop/sweeps/test_reproduce.py",
}
# A pattern for the command, then the flags that make it quick. They replace any that the page gives.
QUICK = {
    r"backstop (run|lab|agent|demo|chaos)\b": "--bfd 200",  # not quicker, but safe on a busy machine
    r"backstop (run|measure) .*--repeat": "--repeat 1",
    r"backstop chaos": "--faults 2",
    r"backstop compare": "--time-limit 1",
    r"backstop measure(?!.*--fail)": "--seconds 1",
    r"backstop capture": "--seconds 1",
    r"backstop reproduce": "--quick",
    r"backstop bench": "--quick --trials 1",
    r"backstop bench shapes": "--only routed",  # the container's case would use this machine's own images
    r"backstop bench planner(?!.*--only)": "--only scale",
}
REWRITTEN = {
    r"^make ": "make --dry-run ",
    r"^(backstop events.* (--follow|-f)\b.*)": r"timeout 3 \1 || [ $? = 124 ]",
    r"\bINSTANCE\b": """"$(backstop stats --json | sed -n 2p | cut -d '"' -f 2)\"""",
    r"apt-get install": "apt-get install --simulate",
    r"docs/examples/online.yaml(?! --save)": "brief.yaml",  # see BEFORE
    r" ping -c ?\d+ ": " ping -c 2 -i 0.2 ",
    r"--fail (survivable|all)\b": "--fail vnf:web,1",
}
# These need nothing from their page, so the first page that shows one runs it for all.
ONCE = r"backstop (bench|reproduce|demo|(?!lab|.* (-o|--output|--save) )\w+ (mininet_scenarios|docs)/)"
# This page's examples do not follow from one another. Those that need a network go first, and share one.
REFERENCE = Path("docs/commands.md")
READERS_OWN = ("office.yaml", "scenario.yaml", "mine.yaml")  # there, these stand for any scenario
# What a page takes to be running already, and the files that its quick forms need.
BEFORE = {
    "docs/commands.md": [
        "sed 's/arrivals: 100/arrivals: 10/; s/load: .*/load: [4]/' docs/examples/online.yaml > brief.yaml"
    ],
    "docs/redundancy.md": ["etcd --data-dir etcd-data &"],
}


def quick(command):
    for pattern, replacement in REWRITTEN.items():
        command = re.sub(pattern, replacement, command)
    for pattern, flags in QUICK.items():
        if re.match(pattern, bare(command)):
            command, rest = re.fullmatch(r"(.*?)( [|>&].*|)", command).groups()
            for flag, value in re.findall(r"(--[\w-]+)( \d+)?", flags):
                command = re.sub(rf" {flag}\b" + (r" \S+" if value else ""), "", command)
            command = f"{command} {flags}{rest}"
    return command


@cache
def steps():
    """Each page's commands. One in a sentence is left out if it only names one that is run elsewhere."""
    shown = {page: list(pages.commands(page)) for page in PAGES}
    everything = [command for commands in shown.values() for command in commands]
    known = {bare(command.text) for command in everything if not command.inline}
    found, done = {}, set()
    for page, commands in shown.items():
        for command in commands:
            plain = bare(command.text)
            if command.inline and (any(f"{other} ".startswith(f"{plain} ") for other in known)):
                continue
            if command.inline and not command.prompt and not is_whole(command):
                continue
            known.add(plain)
            if not command.prompt and any(re.match(pattern, plain) for pattern in ELSEWHERE):
                continue
            if quick(plain) not in done:
                found.setdefault(page, []).append(command)
            if re.match(ONCE, plain):
                done.add(quick(plain))
    found[REFERENCE].sort(key=is_client, reverse=True)
    return found


def is_whole(command):
    """A sentence may name a command and a flag, as in `backstop plan --json`, and leave the rest out."""
    words, found = shlex.split(bare(command.text))[1:], command_tree()
    while words and hasattr(found, "commands"):
        found = found.commands.get(words.pop(0))
        if not found:
            return True  # so that it is run, and fails
    try:
        found.make_context("backstop", words)
    except Exception as error:  # Typer keeps its parser's exceptions private
        return type(error).__name__ not in ("MissingParameter", "BadOptionUsage", "NoArgsIsHelpError")
    return not hasattr(found, "commands")


def test_there_is_a_way_to_run_every_command():
    unknown = [
        f"{page}: {command.text}"
        for page, commands in steps().items()
        for command in commands
        if not command.prompt and not re.match(rf"({PROGRAMS})( |$)", bare(command.text + " "))
    ]
    assert unknown == []


def test_the_benchmarks_and_papers_that_are_not_run_exist():
    shown = [bare(command.text) for page in PAGES for command in pages.commands(page) if not command.inline]
    for name, argument, known in (("bench", "name", BENCHMARKS), ("reproduce", "paper", PAPERS)):
        lines = [shlex.split(line)[2:] for line in shown if line.startswith(f"backstop {name} ")]
        parse = command_tree([name]).commands[name].make_context
        assert lines and {parse(name, words).params[argument] for words in lines} <= set(known)


def test_commands_are_found_in_blocks_sentences_and_tables(tmp_path):
    (tmp_path / "page.md").write_text(
        "Type `iperf h1 h4`, or `backstop status`, but not `backstop run FILE`.\n\n"
        "    A=1 backstop plan x.yaml   # why\n    mininet> hosts\n\n    free = 1 - busy\n\n"
        "```sh\nunheard-of --flag \\\n  more\n```\n\n```yaml\nbackstop: 1\n```\n\n"
        "| at the prompt | does |\n|---|---|\n| `stats` | `nothing` |\n"
    )
    assert list(pages.commands(tmp_path / "page.md")) == [
        Shown("A=1 backstop plan x.yaml"),
        Shown("hosts", prompt=True),
        Shown("unheard-of --flag  more"),
        Shown("iperf h1 h4", prompt=True, inline=True),
        Shown("backstop status", inline=True),
        Shown("stats", prompt=True, inline=True),
    ]


@pytest.mark.lab
@pytest.mark.needs("mn", "curl", "etcd", "openssl", "make", "suricata")
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("page", steps(), ids=str)
def test_the_commands_of_a_page_work(page, tmp_path):
    with stock(tmp_path) as machine:
        reader = Reader(machine)
        for name, text in pages.files(page):
            if not (tmp_path / name).exists():
                (tmp_path / name).write_text(text)
        for name in READERS_OWN if page == REFERENCE else ():
            reader.run(f"cp {EXAMPLES}/diamond.yaml {name}")
        for command in BEFORE.get(str(page), ()):
            reader.run(command)
        for command in steps()[page]:
            started = time.monotonic()
            print(command.text)
            if is_client(command):
                start_what_is_missing(reader)
                reader.settle()
            elif page == REFERENCE:
                reader.close_terminals()
            reader.type(quick(command.text)) if command.prompt else reader.run(quick(command.text))
            print(f"  took {time.monotonic() - started:.1f} s")
        reader.check()


def start_what_is_missing(reader):
    """A page that talks to a network without starting one means the demo's."""
    scenario = f"{EXAMPLES}/demo.yaml"
    if not reader.has("controller"):
        reader.run(f"BACKSTOP_SCENARIO={scenario} ryu-manager controller/app.py")
    if not reader.has("network"):
        reader.run(quick(f"backstop lab {scenario}"))
