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
