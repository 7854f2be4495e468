"""The public functions' examples run, and modules keep out of each other's names."""

import ast
import doctest
import inspect
from pathlib import Path

import numpy as np
import odl
import pytest

import odl_ddirli as dd

PACKAGE = Path(dd.__file__).parent
SOURCES = sorted(PACKAGE.rglob("*.py"))


@pytest.mark.parametrize("name", dd.__all__)
def test_docstring_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public, names = getattr(dd, name), {"np": np, "odl": odl, "dd": dd}
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(public), names, name, None, 0
    )
    assert test.examples or inspect.isclass(public)
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("name", [n for n in dd.__all__ if n.islower()])
def test_every_argument_is_named_and_typed(name):
    for parameter in inspect.signature(getattr(dd, name)).parameters.values():
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        assert parameter.annotation is not parameter.empty
        assert str(parameter.annotation).removeprefix("typing.") != "Any"


def private_names(tree):
    """Return those that a module defines, and those that it takes from elsewhere."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    private = {n for n in defined | used if n[0] == "_" and not n.endswith("__")}
    return defined & private, (used - defined) & private


def test_no_module_reaches_into_the_private_names_of_another():
    names = {path: private_names(ast.parse(path.read_bytes())) for path in SOURCES}
    ours = set().union(*(defined for defined, _ in names.values()))
    ours.discard("_replace")  # Of a named tuple, it is public.
    reaches = {path.name: used & ours for path, (_, used) in names.items()}
    assert not {name: found for name, found in reaches.items() if found}
