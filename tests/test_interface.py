"""A program written against an earlier release keeps working."""

from pathlib import Path

import morpho
from tests.interface import RELEASED, lines


def test_nothing_that_was_released_is_gone():
    assert set(RELEASED.read_text().splitlines()) - set(lines()) == set()


def test_the_manual_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text()
    assert [name for name in morpho.__all__ if f"`{name}`" not in page] == []
