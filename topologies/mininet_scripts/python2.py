"""Runs Python 2 scripts, which most Mininet tutorials still are, on Python 3."""

from __future__ import annotations

import ast
import builtins
import operator
import re
from typing import Any

from fissix.pgen2.parse import ParseError
from fissix.pgen2.tokenize import TokenError
from fissix.refactor import RefactoringTool

__all__ = ["Translator"]

_FIXERS = """
    basestring dict except exec filter has_key imports itertools itertools_imports long map ne next
    numliterals print raise raw_input reduce renames repr tuple_params unicode urllib xrange zip
"""
_DIVIDE = "_python2_divide"


class Translator:
    """Turns Python 2 source into a Python 3 syntax tree with the same line numbers."""

    def __init__(self) -> None:
        self._tool = RefactoringTool([f"fissix.fixes.fix_{name}" for name in _FIXERS.split()])
        setattr(builtins, _DIVIDE, _divide)

    def parse(self, text: str, filename: str) -> ast.Module:
        """Raises SyntaxError."""
        # To Python 2, a tab indents to the next multiple of eight columns.
        spaced = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(8), text) + "\n"
        try:
            translated = str(self._tool.refactor_string(spaced, filename))
        except (ParseError, TokenError):
            translated = spaced  # Python's own parser gives the better message
        tree = ast.parse(translated, filename)
        futures = (
            node for node in tree.body if isinstance(node, ast.ImportFrom) and node.module == "__future__"
        )
        if any(alias.name == "division" for node in futures for alias in node.names):
            return tree
        return ast.fix_missing_locations(_Division().visit(tree))


def _divide(a: Any, b: Any) -> Any:
    whole = isinstance(a, int) and isinstance(b, int)
    return (operator.floordiv if whole else operator.truediv)(a, b)


class _Division(ast.NodeTransformer):
    """In Python 2, `/` rounds down when both numbers are whole. No fixer covers that."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return _call(node.left, node.right, node) if isinstance(node.op, ast.Div) else node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Div):
            return node
        current = ast.parse(ast.unparse(node.target), mode="eval").body
        return ast.copy_location(ast.Assign([node.target], _call(current, node.value, node)), node)


def _call(a: ast.expr, b: ast.expr, place: ast.AST) -> ast.expr:
    return ast.copy_location(ast.Call(ast.Name(_DIVIDE, ast.Load()), [a, b], []), place)
