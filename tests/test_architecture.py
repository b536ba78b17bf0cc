"""The rules of docs/architecture.md that import-linter cannot hold."""

import ast
import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import pytest

import morpho
from morpho.measures import base, registry
from morpho.schema.settings import SETTINGS

SOURCE = Path(morpho.__file__).parent


def touches_records(node):
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", getattr(node.func, "attr", None)) == "Item"
    return isinstance(node, ast.Attribute) and node.attr in ("meta", "meta_json")


@pytest.mark.slow
def test_only_the_schema_builds_items_or_reads_their_meta():
    found = {
        file.relative_to(SOURCE).parts[0]
        for file in SOURCE.rglob("*.py")
        if any(map(touches_records, ast.walk(ast.parse(file.read_bytes()))))
    }
    assert found - {"io"} == {"schema"}  # io's `meta` is GIFTI's; it cannot import the store


def test_help_shows_every_setting():
    parameters = inspect.signature(morpho.Study).parameters
    for name, each in SETTINGS.items():
        assert parameters[name].default == each.default
        assert f"\n{name}" in morpho.Study.__doc__


def test_an_added_field_is_stored_only_where_it_is_set():
    @dataclass(frozen=True)
    class Later(morpho.Measure):
        trim: float = base.added(0.0)

    assert "trim" not in Later()._spec()
    assert Later(trim=0.1)._spec()["trim"] == 0.1


def test_a_new_name_yields_to_a_column(monkeypatch):
    @dataclass(frozen=True)
    class Depth(morpho.SurfaceMeasure):
        _shortcuts: ClassVar = {"depth": {}}

    monkeypatch.setitem(registry._built_in(), "Depth", Depth)
    assert registry.as_measure("depth", [], ["age"]) == Depth()
    assert registry.as_measure("depth", [], ["depth"]) == morpho.Outcome("depth")
    assert registry.as_measure("area", [], ["area"]) == morpho.Area()
