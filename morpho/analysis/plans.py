"""A battery's plan, from arguments or from a TOML file. A plan is data, and runs no code."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import Any

from morpho.analysis.settings import checked_definition
from morpho.cohort_data.table import studied_table
from morpho.errors import InputError, option, unknown
from morpho.measures.base import Measure
from morpho.measures.regional import store_atlases
from morpho.measures.registry import as_measure, from_spec, is_custom
from morpho.runtime.paths import as_path
from morpho.schema.connection import Archive
from morpho.schema.keys import digest, plain
from morpho.schema.plans import Planned
from morpho.schema.settings import SETTINGS, Definition
from morpho.stats.corrections import CORRECTIONS

_OF_PLAN = ("name", "note", "formula", "select", "measures", "contrasts", "tests", "settings")
_OF_TEST = ("measure", "contrast", "formula", "select", "tail", "mask")


def read_plan(file: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `Battery` that a file gives. Its name is by default the file's."""
    path = as_path(file, "The plan")
    try:
        data = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"The plan {path} cannot be read: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The plan {path} is not TOML in UTF-8: {error}.") from error
    for key in data.keys() & SETTINGS.keys():
        raise InputError(f"In the plan {path}, {key} is a setting; put it under [settings].")
    _require_keys(data, _OF_PLAN, f"The plan {path}")
    settings = data.pop("settings", {})
    for key in settings.keys() & set(_OF_PLAN) if isinstance(settings, dict) else ():
        raise InputError(f"In the plan {path}, {key} is no setting; put it above [settings].")
    _require_keys(settings, SETTINGS, f"[settings] in the plan {path}")
    tests = data.get("tests")
    for table in [settings, *(tests if isinstance(tests, list) else ())]:
        mask = table.get("mask") if isinstance(table, dict) else None
        if isinstance(mask, str) and (path.parent / mask).is_file():  # beside the plan
            table["mask"] = path.parent / mask
    return {"name": path.stem, **data, **settings}


def _require_keys(table: Any, known: Collection[str], where: str) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} is {table!r:.60}; give a table of keys and values.")
    for key in table:
        if key not in known:
            raise InputError(f"{where}: {unknown('key', key, known)}")


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def planned_tests(
    archive: Archive,
    conditions: tuple[str, ...],
    common: dict[str, Any],
    measures: Any,
    contrasts: Any,
    tests: Sequence[Mapping[str, Any]],
    settings: dict[str, Any],
) -> tuple[Planned, ...]:
    """Each measure with each contrast, and then the single tests. ``common`` has the formula and
    the selection that they take unless they give their own."""
    measures, contrasts = _listed(measures), _listed(contrasts)
    if bool(measures) != bool(contrasts) or not (measures or tests):
        raise InputError("A battery needs measures and contrasts, or a list of tests.")
    given = [{"measure": m, "contrast": c} for m, c in product(measures, contrasts)]
    planned: dict[str, Planned] = {}
    for number, test in enumerate([*given, *_listed(tests)], 1):
        _require_keys(test, _OF_TEST, f"Test {number} of the plan")
        own = common | dict(test)
        for key in ("measure", "contrast", "formula"):
            if own.get(key) is None:
                raise InputError(f"Test {number} of the plan has no {key}. Give it one.")
        select = own.get("select")
        if not isinstance(select, str | None):
            raise InputError(f"select is {select!r:.60}; give text, such as 'age >= 18'.")
        chosen = (*conditions, *filter(None, [select]))
        options = settings | {key: own[key] for key in own.keys() & SETTINGS.keys()}
        asked = Definition(own["formula"], own["contrast"], chosen, **options)
        each = Planned(_as_data(archive, own["measure"]), checked_definition(archive, asked))
        if not CORRECTIONS[each.definition.correction].corrects:
            raise InputError(f"A battery corrects; leave out {option('correction', 'none')}.")
        if planned.setdefault(digest(each.measure, each.definition.to_json()), each) is not each:
            raise InputError(f"Test {number} of the plan repeats an earlier one. Leave it out.")
    return tuple(planned.values())


def _as_data(archive: Archive, measure: Any) -> dict[str, Any]:
    """A name stays one, since it may be that of maps or of a column that are yet to come."""
    if isinstance(measure, Measure):
        if is_custom(measure._spec()):
            raise InputError(
                f"{measure.name} is your own measure, and a plan holds no code. Add its values to "
                "the cohort as maps, and plan those."
            )
        store_atlases(archive, measure)
        return measure._spec()
    data = {"name": measure} if isinstance(measure, str) else measure
    if not (isinstance(data, Mapping) and isinstance(data.get("name"), str)):
        raise InputError(
            f"The measure {measure!r:.60} has no name. Give one such as 'thickness', or "
            "{name = 'thickness', fwhm = 10}."
        )
    options = {key: value for key, value in data.items() if key != "name"}
    try:
        digest(options)
        as_measure(data["name"], None, list(studied_table(archive.ledger())), **options)
    except TypeError as error:
        raise InputError(f"The measure {dict(data)} has an unusable option: {error}.") from error
    return plain(dict(data))


def measure_of(archive: Archive, data: dict[str, Any]) -> Measure:
    """A planned measure, on the cohort as it is."""
    if "type" in data:
        return from_spec(data)
    ledger, options = archive.ledger(), {k: v for k, v in data.items() if k != "name"}
    columns = list(studied_table(ledger).columns[2:])
    return as_measure(data["name"], ledger.map_spaces, columns, **options)


def measure_text(data: dict[str, Any]) -> str:
    """Such as "thickness (fwhm=10)"."""
    if "type" in data:
        measure = from_spec(data)
        data = {"name": measure.name, "fwhm": getattr(measure._innermost, "fwhm", None)}
    options = ", ".join(f"{k}={v}" for k, v in data.items() if k != "name" and v is not None)
    return f"{data['name']} ({options})" if options else data["name"]
