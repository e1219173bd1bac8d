from types import SimpleNamespace

import pytest

from tests.controller.web.support import client, scripted, web_process


@pytest.fixture(scope="session")
def _served(tmp_path_factory):
    control = tmp_path_factory.mktemp("web") / "control.sock"
    with (
        scripted(control) as controller,
        web_process(control) as url,
        client(url) as api,
        client(url, token=False) as stranger,
    ):
        yield SimpleNamespace(controller=controller, control=control, url=url, api=api, stranger=stranger)


@pytest.fixture
def served(_served):
    _served.controller.changes.clear()
    _served.controller.refusal = None
    return _served
