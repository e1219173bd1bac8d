"""The program in which a script runs. It saves the script's network, or what went wrong, as JSON."""

from __future__ import annotations

import ast
import builtins
import getpass
import json
import os
import re
import signal
import sys
import time
import traceback
from contextlib import suppress
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NoReturn

from topologies.mininet_scripts.guard import Guard
from topologies.mn_topos import split_arguments
from topologies.text import read_text

__all__ = ["main"]

_MODULE = "mininet_custom"
# A script that has started its network may wait for ever. These limits end the reading of such a script.
_SECONDS_AFTER_START = 10
_SLEEPS_AFTER_START = 100
_VERSION_ERRORS = (SyntaxError, TypeError, NameError, AttributeError, ImportError, LookupError, ValueError)


class _NoTopology(Exception):
    """The script does not say which network it means."""


class _Reading:
    """One attempt to read a script, as one version of Python. It ends by ending the process."""

    def __init__(self, script: str, choice: str, version: str, answer: str) -> None:
        self._script, self._choice = script, choice
        self._folder = Path(script).resolve().parent
        self._answer = open(answer, "w")  # noqa: SIM115  (the guard would not let us open it later)
        self._text = read_text(Path(script), 64)[0]
        self._parse: Any = ast.parse
        if version == "2":
            from topologies.mininet_scripts.python2 import Translator

            self._parse = Translator().parse
        self._defined: dict[str, Any] = {}
        self._unused: list[str] = []
        self._main_error: BaseException | None = None
        self._try_other_python = False
        self._sleeps = 0
        self._guard = Guard()
        self._guard.install()
        # Mininet is imported after the guard is installed, so that it gets the guard's Popen.
        from topologies.mininet_scripts import dry_run, forks

        forks.install()
        self._forks = forks
        self._mininet = dry_run.DryRun(self._on_start, self._finish)

    def run(self) -> NoReturn:
        self._prepare()
        try:
            code = self._compile(self._text, self._script)
            self._execute(code, _MODULE)
            if not self._mininet.networks and self._should_run_main():
                self._run_main(code)
        except (Exception, SystemExit) as error:
            self._on_error(error)
        self._finish()

    def _prepare(self) -> None:
        def load(_: object, data: bytes, path: str, **__: object) -> CodeType:
            installed = "-packages" in path or path.startswith(os.path.dirname(os.__file__))
            if Path(path).is_relative_to(self._folder) and not installed:
                return self._compile(read_text(Path(path), 64)[0], path)
            return compile(data, path, "exec", dont_inherit=True)

        for owner, name, replacement in (
            (SourceFileLoader, "source_to_code", load),  # the script's own modules may be Python 2 as well
            (builtins, "input", self._on_prompt),
            (getpass, "getpass", self._on_prompt),
            (time, "sleep", self._on_sleep),
        ):
            setattr(owner, name, replacement)
        sys.argv = [self._script, *(self._choice.split(",") if self._choice and self._reads_argv() else ())]
        sys.path.insert(0, str(self._folder))
        del sys.modules["topologies"]  # the script may have a module of that name

    def _compile(self, text: str, filename: str) -> CodeType:
        return compile(self._parse(text, filename), filename, "exec", dont_inherit=True)

    def _execute(self, code: CodeType, name: str) -> None:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = self._script
        self._defined = vars(module)
        exec(code, self._defined)

    def _reads_argv(self) -> bool:
        return bool(re.search(r"\b(argv|argparse|optparse|click)\b", self._text))

    def _topologies(self) -> dict[str, Any]:
        """The script's `topos`, or else its `Topo` classes."""
        return self._defined.get("topos") or {
            name: value for name, value in self._own_definitions().items() if hasattr(value, "addSwitch")
        }

    def _own_definitions(self) -> dict[str, Any]:
        """The classes and functions that the script itself defines."""
        module = self._defined["__name__"]
        return {
            name: value
            for name, value in self._defined.items()
            if callable(value) and getattr(value, "__module__", None) == module
        }

    def _chosen(self) -> Any:
        """The topology or function that the user named, if any."""
        name = self._choice.partition(",")[0]
        return self._topologies().get(name) or self._own_definitions().get(name)

    def _should_run_main(self) -> bool:
        if "__main__" not in self._text or self._defined.get("topos") or self._chosen():
            return False
        return not self._choice or self._reads_argv()

    def _run_main(self, code: CodeType) -> None:
        """Run the main program, which knows the topology's arguments. If it fails, use a `Topo` class."""
        as_module = self._defined
        try:
            self._execute(code, "__main__")
        except (Exception, SystemExit) as error:
            self._defined = as_module
            if self._mininet.started or self._choice or not self._topologies():
                raise
            self._mininet.networks.clear()
            self._try_other_python = isinstance(error, _VERSION_ERRORS)
            self._main_error = error
            self._unused.append(f"not used: its main program, since {self._explain(error)}")

    def _network(self) -> Any:
        networks = self._mininet.networks
        name, arguments, keywords = split_arguments(self._choice)
        make = self._chosen()
        if not make and networks and (not self._choice or self._reads_argv()):
            return max(networks, key=lambda network: (network.built, bool(network.switches or network.topo)))
        topologies = self._topologies()
        if not make and not topologies:
            raise _NoTopology(
                "it takes no arguments; name a function to call, as in script.py:main,3"
                if self._choice
                else "it neither builds a Mininet network, nor defines `topos` or a Topo class"
            )
        if not make:
            if len(topologies) > 1 or name.isidentifier():
                names = ", ".join(topologies)
                raise _NoTopology(
                    f"choose one of its topologies ({names}), as in {self._script}:{min(topologies)}"
                )
            [make] = topologies.values()
            _, arguments, keywords = split_arguments(f",{self._choice}" if self._choice else "")
        self._choice = ""  # a function may start its network, and so end the reading from within
        networks.clear()
        made = make(*arguments, **keywords)
        if networks:
            return networks[0]
        if not hasattr(made, "nodeInfo"):
            raise _NoTopology(f"{name or min(topologies)} gives neither a Topo nor a Mininet network")
        return self._mininet.build(made)

    def _on_start(self) -> None:
        self._guard.may_create_files = False  # new files would hold results of an experiment that never ran
        with suppress(ValueError):  # only the main thread may set a handler
            signal.signal(signal.SIGALRM, lambda *_: self._finish())
            signal.alarm(_SECONDS_AFTER_START)

    def _on_sleep(self, _: float) -> None:
        self._sleeps += self._mininet.started
        if self._sleeps > _SLEEPS_AFTER_START:
            self._finish()

    def _on_prompt(self, *_: object, **__: object) -> NoReturn:
        if self._mininet.started:
            self._finish()
        raise EOFError("it asks a question, which nobody can answer here; write the answer into the script")

    def _on_error(self, error: BaseException) -> None:
        """The script's commands have no output, so errors after the network's start are to be expected."""
        ended_well = isinstance(error, SystemExit) and not error.code
        if ended_well and (self._mininet.networks or self._topologies()):
            return
        if not self._mininet.started:
            self._fail(error)
        self._unused.append(f"not read: what follows an error after the start, {self._explain(error)}")
        self._try_other_python = isinstance(error, NameError)

    def _explain(self, error: BaseException) -> str:
        if isinstance(error, _NoTopology):
            return f"{self._script}: {error}"
        if isinstance(error, SyntaxError):
            return f"{error.filename}:{error.lineno}: not valid Python: {error.msg}"
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == self._script]
        place = f"{self._script}:{lines[-1]}" if lines else self._script
        lacks_arguments = isinstance(error, SystemExit | IndexError) and self._reads_argv()
        if lacks_arguments or "required positional argument" in str(error):
            advice = f"; if it needs arguments, give them as in {self._script}:3,4"
        else:
            advice = ""
        return f"{place}: the script failed: {type(error).__name__}: {error}{advice}"

    def _fail(self, error: BaseException) -> NoReturn:
        self._save(
            error=self._explain(error),
            try_other_python=isinstance(error, _VERSION_ERRORS),
            unparsed=isinstance(error, SyntaxError),
        )

    def _finish(self) -> NoReturn:
        signal.alarm(0)
        try:
            network = self._mininet.describe(self._network())
        except (Exception, SystemExit) as error:
            if not (self._mininet.started and self._mininet.networks):
                self._fail(self._main_error or error)
            self._on_error(error)
            network = self._mininet.describe(self._mininet.networks[0])
        if not network["switches"] and not network["hosts"]:
            self._fail(_NoTopology("the network that it builds is empty"))
        # Names such as s1.5 come from a division that Python 2 would have rounded.
        names = (entry["opts"]["hostname"] for entry in network["switches"] + network["hosts"])
        fractions = any(re.search(r"\d\.\d", str(name)) for name in names)
        if self._guard.skipped or self._mininet.skipped_commands:
            self._unused.append("its commands and its changes to files are not carried out")
        self._save(
            network=network,
            assumptions=self._forks.assumptions,
            unused=self._unused + self._forks.unused(),
            try_other_python=self._try_other_python or fractions,
        )

    def _save(self, **answer: object) -> NoReturn:
        """Exit at once: an exception would run the script's `finally` blocks, or be caught by it."""
        self._answer.write(json.dumps(answer, default=str, skipkeys=True))
        self._answer.flush()
        os._exit(0)


def main(script: str, choice: str, version: str, answer: str) -> NoReturn:
    _Reading(script, choice, version, answer).run()
