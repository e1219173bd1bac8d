"""What every test shares: seeded property tests, and markers for what a test needs of the machine."""

import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from tests.machine import absent, need

collect_ignore = ["kernel"]  # `make test-kernel` runs those in virtual machines

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=HealthCheck,
)
settings.load_profile("seeded")


def pytest_configure(config):
    # scripts/setup puts some tools into .venv, which need not be activated.
    os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)
    config.addinivalue_line("markers", "needs(*programs): skipped without these programs, except under CI")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("lab"):
        if os.geteuid() != 0:
            absent("needs root")
        need("ovs-vswitchd", "mnexec")
    for marker in item.iter_markers("needs"):
        need(*marker.args)
