import os

import pytest

from tests.vnf_agent.functions.rig import Rig


@pytest.fixture
def rig():
    """Makes rigs, and closes them after the test."""
    made = []

    def make(*arguments, **options):
        made.append(Rig(*arguments, **options))
        return made[-1]

    yield make
    for one in made:
        one.close()


@pytest.fixture
def one_core():
    """If the last IPv4 fragments that a core cut had a VLAN tag, a Linux bridge gives IPv6 ones that tag."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    yield
    os.sched_setaffinity(0, cores)
