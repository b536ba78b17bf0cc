"""What the report says of a battery: its plan's history, and all its tests in one table."""

from __future__ import annotations

from collections.abc import Sequence

from morpho.report.blocks import table
from morpho.report.cohort import Block
from morpho.result_data import batteries
from morpho.result_data.composite import AnyResult
from morpho.result_data.maps import MapData

_COLUMNS = {
    "number": ("test", "d"),
    "measure": ("measure", ""),
    "contrast": ("contrast", ""),
    "scans": ("scans", ",d"),
    "stat": ("peak statistic", ".2f"),
    "p_alone": ("p in its test", ".2g"),
    "p_corrected": ("p in the battery", ".2g"),
    "clusters": ("clusters", "d"),
}


def overview(answers: Sequence[AnyResult]) -> list[Block]:
    """Nothing, unless the results are a battery's."""
    tests = [each for each in answers if isinstance(each, MapData) and each.record.battery]
    if not tests:
        return []
    rows = batteries.overview(tests).assign(number=range(1, len(tests) + 1))
    return [Block("", batteries.of_plan(tests[0]), [table("The planned tests", rows, _COLUMNS)])]
