"""Every public name documents itself, with an example that runs."""

import doctest
import inspect
import re

import pytest

import backstop
from placement.registry import STRATEGIES

LIVE = ("backstop.scripting", "backstop.harness.live")


@pytest.mark.parametrize("name", backstop.__all__)
def test_the_example_runs(name):
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(backstop, name)), {}, name, None, 0)
    known = set(STRATEGIES)
    try:
        failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    finally:
        for registered in set(STRATEGIES) - known:
            del STRATEGIES[registered]
    # The examples that need root and switches are skipped. tests/backstop/test_live.py runs their like.
    assert (attempted or getattr(backstop, name).__module__ in LIVE) and examples.examples and not failed


@pytest.mark.parametrize("name", [name for name in backstop.__all__ if name.islower()])
def test_a_function_describes_its_parameters_and_its_result(name):
    function = getattr(backstop, name)
    signature, text = inspect.signature(function), inspect.getdoc(function)
    described = text.partition("Args:")[2]
    assert [word for word in signature.parameters if not re.search(rf"\b{word}\b[\w, ]*:", described)] == []
    assert "Returns:" in text or signature.return_annotation == "None"
