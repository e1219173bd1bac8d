"""What every test shares: seeded property tests, and markers for what a test needs of the machine."""

import gc
import os
import pkgutil
import sys
from contextlib import suppress
from importlib import import_module

import pytest
from hypothesis import HealthCheck, settings

from backstop.harness.controller_process import ControllerProcess
from tests.machine import absent, need

collect_ignore = ["kernel"]  # `make test-kernel` runs those in virtual machines
_PACKAGES = ("backstop", "controller", "mininet_scenarios", "placement", "topologies", "vnf_agent")
_PROGRAMS = ("__main__", "controller.app")  # importing one of these runs it

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=HealthCheck,
)
settings.load_profile("seeded")


def pytest_collection_finish(session):
    """Hypothesis also draws numbers and strings from our imported modules.

    With all of them imported first, a test's examples do not depend on which tests ran before it.
    """
    if any(item.get_closest_marker("hypothesis") for item in session.items):
        for package in _PACKAGES:
            for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
                if not module.name.endswith(_PROGRAMS):
                    import_module(module.name)
    gc.freeze()  # The modules and the tests stay, so no collection need look at them again.


def pytest_configure(config):
    # scripts/setup puts some tools into .venv, which need not be activated.
    os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its threads spin in every process that imports NumPy.
    config.addinivalue_line("markers", "needs(*programs): skipped without these programs, except under CI")


@pytest.fixture(scope="session", autouse=True)
def controller_logs():
    """The controllers that run. A lab deletes its controller's log as it ends, so that is printed first."""
    running, enter, leave = [], ControllerProcess.__enter__, ControllerProcess.__exit__

    def entered(controller):
        running.append(controller)
        return enter(controller)

    def left(controller, *error):
        running.remove(controller)
        print_log(controller)
        leave(controller, *error)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ControllerProcess, "__enter__", entered)
        patch.setattr(ControllerProcess, "__exit__", left)
        yield running


def print_log(controller):
    with suppress(FileNotFoundError):  # it was never started
        print(
            "The controller's log ends:", *controller.log().splitlines()[-40:], sep="\n", file=sys.__stderr__
        )


@pytest.fixture(autouse=True)
def shared_controller_logs(controller_logs):
    """Pytest shows what a test printed only if it fails."""
    yield
    for controller in controller_logs:
        print_log(controller)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("lab"):
        if os.geteuid() != 0:
            absent("needs root")
        need("ovs-vswitchd", "mnexec")
    for marker in item.iter_markers("needs"):
        need(*marker.args)
