"""The Python API for running networks, as a user's script and a user's tests would call it."""

import sys
from pathlib import Path

import pytest

import backstop
from mininet_scenarios.prerequisites import datapath
from tests.stock import stock

ROOT = Path(__file__).parents[2]
DIAMOND = ROOT / "mininet_scenarios/scenarios/diamond.yaml"


@pytest.mark.parametrize(
    "call",
    [
        lambda: backstop.attach("net"),
        lambda: backstop.attach(None, functions=["fw"]),
        lambda: backstop.lab("no-such-file.yaml"),
        lambda: backstop.lab(7),
        lambda: backstop.lab(DIAMOND, recovery="luck"),
        lambda: backstop.lab(DIAMOND, bfd="fast"),
        lambda: backstop.connect("ftp://"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(call):
    with pytest.raises(backstop.InputError):
        call()


def test_the_readme_shows_the_example_and_it_fits_in_15_lines():
    example = (ROOT / "docs/examples/outage.py").read_text()
    assert example in (ROOT / "README.md").read_text() and len(example.splitlines()) <= 15


@pytest.mark.lab
@pytest.mark.needs("mn")
def test_a_users_script_works_in_a_thread_under_an_event_loop_and_leaves_nothing(tmp_path):
    kind = "kernel" if datapath() == "kernel" else "user"
    with stock(tmp_path) as machine:
        script = Path(__file__).with_name("own_script.py")
        done = machine.run("env", f"PYTHONPATH={ROOT}", sys.executable, script, kind, timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr
