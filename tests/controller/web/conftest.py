from types import SimpleNamespace

import pytest
from playwright.sync_api import sync_playwright

from backstop.benchmarks.api.page import BROWSER_FLAGS
from tests.controller.web.support import client, scripted, web_process
from tests.machine import chromium


@pytest.fixture(scope="module")
def browser():
    executable = chromium()
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=BROWSER_FLAGS)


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
