"""Someone who follows a page: one shell for short commands, and a terminal for each program that stays up."""

import re
import shlex
import sys
from pathlib import Path

from backstop.harness.sandbox import Program
from backstop.harness.stock import Mininet
from tests.docs.pages import bare
from vnf_agent.prerequisites import datapath

CHECKOUT = Path(__file__).parents[2]
PATIENCE = 240  # seconds
_COMPLAINTS = re.compile(
    r"Traceback|\*\*\* (Unknown|Error|Enter)|not found|cannot |could not |there is no |not in network"
    r"|[Uu]sage:|failed to|100% packet loss|(?<!-)unreachable"
)
_TERMINALS = {
    "controller": r"ryu-manager ",
    "network": r"(backstop lab|mn)\b",
    "agent": r"backstop agent",
    "demo": r"backstop demo.* --ui",
}
_CLIENT = re.compile(
    r"backstop (status|chain|function|drain|undrain|events|reload|fail|repair|measure|capture|stats|"
    r"logs|exec|trace.* --live)\b|curl "
)


def is_client(shown):
    """Whether it needs a running network."""
    return shown.prompt or bool(_CLIENT.match(bare(shown.text)))


class Reader:
    """Works in a sandbox, in a folder that looks like a checkout with its .venv activated."""

    def __init__(self, machine):
        self._machine, self._folder = machine, machine.folder
        self._terminals, self._in_background, self._count, self._started = {}, set(), 0, False
        self._lay_out()
        self._shell = Program(machine, "shell", "bash")
        self._shell.start(env={"PYTHONPATH": str(CHECKOUT), "BACKSTOP_TOKEN": "the-readers-own-token"})
        self._in_shell("set -o pipefail; PATH=$PWD/.venv/bin:$PATH")

    def _lay_out(self):
        for entry in CHECKOUT.iterdir():
            if not entry.name.startswith(".") and entry.name not in ("results", "backstop"):
                (self._folder / entry.name).symlink_to(entry)
        python, tools = shlex.quote(sys.executable), Path(sys.executable).parent
        switch = "" if datapath() == "kernel" else "--switch ovs,datapath=user"
        programs = {
            "activate": "true",
            "sudo": 'while [ "${1#-}" != "$1" ]; do shift; done; exec env "$@"',  # we are root already
            "backstop": f'exec {python} -P -m backstop "$@"',
            "ryu-manager": f'exec {python} -P -m controller.launcher "$@"',
            "python": f'exec {python} "$@"',
            "mn": f'exec /usr/bin/mn {switch} "$@"',
        }
        for name in ("dask", "promtool", "pytest", "suricata"):
            if (tools / name).exists():
                programs[name] = f'exec {shlex.quote(str(tools / name))} "$@"'
        (self._folder / ".venv/bin").mkdir(parents=True)
        for name, script in programs.items():
            (self._folder / ".venv/bin" / name).write_text(f"#!/bin/sh\n{script}\n")
            (self._folder / ".venv/bin" / name).chmod(0o755)

    def has(self, role):
        return role in self._terminals

    def run(self, command, statuses=(0,)):
        role = next((role for role, start in _TERMINALS.items() if re.match(start, bare(command))), None)
        if role and "--help" not in command:
            self._open_terminal(role, command)
        else:
            if bare(command).startswith("curl "):  # so that an HTTP error is a failure
                command = command.replace("curl ", "curl --fail-with-body ", 1)
                statuses = (0, 28) if "--max-time" in command else statuses
            status, printed = self._in_shell(command)
            assert status in statuses and "Traceback" not in printed, f"status {status}:\n{printed[-3000:]}"

    def type(self, line):
        """Mininet's prompt gives no exit status, so its output has to tell."""
        printed = self._terminals["network"](line, PATIENCE)
        assert not _COMPLAINTS.search(printed), printed[-3000:]

    def _in_shell(self, command):
        self._count += 1
        output, status = (self._folder / f".{name}{self._count}" for name in ("output", "status"))
        script = f"{{ {command}\n}} < /dev/null > {output} 2>&1; echo $? > {status}"
        print(script, file=self._shell.process.stdin, flush=True)

        def ended():
            assert self._shell.running, self._shell.log()
            return status.read_text()

        return int(self._machine.until(ended, "the command to end", PATIENCE)), output.read_text()

    def _open_terminal(self, role, command):
        """A second program of the same role replaces the first, unless the page runs them side by side."""
        beside = command.endswith("&") and role in self._in_background
        self._in_background |= {role} if command.endswith("&") else set()
        for other in list(self._terminals):
            if (other.startswith(role) and not beside) or "demo" in (role, other):
                self._close(other)
        self._in_shell("export -p > .exported")
        variables, program = re.fullmatch(r"((?:\w+=\S* +)*)(.*?)&?", command).groups()
        script = ("bash", "-c", f". ./.exported; exec env {variables} {program}")
        if role == "network":
            terminal = Mininet(self._machine)
            terminal.start_script(*script)
        else:
            terminal = Program(self._machine, f"{role}-{self._count}", *script)
            terminal.start()
            sign = "." if role == "agent" else "http://"
            self._machine.until(
                lambda: not terminal.running or re.search(sign, terminal.log()), role, PATIENCE
            )
        self._terminals[f"{role} {self._count}" if beside else role] = terminal
        self._started = False
        assert terminal.running, terminal.log()

    def settle(self):
        """Wait as a person would, until the controller has dealt with the last step."""

        def settled(status):
            # BFD can come up before the controller has heard from the agent that started it.
            served = status["recovery"] == "in-switch" and all(
                chain["state"] not in ("down", "unknown") for chain in status["chains"].values()
            )
            whole = not status["down"] and (served or not self.has("agent"))
            return status["settled"] and (self._started or whole)

        if self.has("controller") and "controller" not in self._in_background:  # else it may be a standby
            self._machine.wait_status(settled, "the controller to settle", PATIENCE)
        self._started = True

    def _close(self, role):
        self.check()
        terminal = self._terminals.pop(role)
        terminal.kill() if role.startswith("controller") else terminal.stop()

    def close_terminals(self):
        for role in list(self._terminals):
            self._close(role)

    def check(self):
        """No program that should stay up has stopped, or met an error."""
        for terminal in self._terminals.values():
            assert terminal.running and "Traceback" not in terminal.log(), terminal.log()[-3000:]
