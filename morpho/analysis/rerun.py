"""Put a stored question again."""

from __future__ import annotations

import warnings
from typing import Any

from morpho.analysis import comparison, density_thickness, questions
from morpho.analysis.recheck import recheck
from morpho.analysis.run import Context
from morpho.errors import MorphoWarning, StoreError
from morpho.measures.registry import from_spec
from morpho.result_data.composite import read_result

_METHODS: dict[str, Any] = {
    "test": questions.contrast_map,
    "correlate_score": questions.correlate_score,
    "correlate_measures": questions.correlate_measures,
    "compare": comparison.compare,
    "correlate_density": density_thickness.correlate,
}


def ask(context: Context, question: dict[str, Any]) -> str:
    """The id of the answer on today's cohort."""
    if question["method"] not in _METHODS:
        raise StoreError(f"The stored analysis {question['method']!r} is unknown; upgrade morpho.")
    arguments = {name: _revived(value) for name, value in question.items() if name != "method"}
    key = _METHODS[question["method"]](context, **arguments)
    for warning in filter(None, map(recheck, read_result(context.archive, key).maps)):
        warnings.warn(warning, MorphoWarning, stacklevel=2)
    return key


def _revived(value: Any) -> Any:
    if isinstance(value, list):
        return [_revived(item) for item in value]
    return from_spec(value) if isinstance(value, dict) else value
