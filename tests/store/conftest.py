import pytest

from morpho_store import Store


@pytest.fixture
def store(tmp_path):
    return Store.open(tmp_path / "cohort.morpho", create=True)


@pytest.fixture
def small_pages(monkeypatch):
    """Catalog pages of three entries, so that a handful of items is spread over several."""
    monkeypatch.setattr("morpho_store.catalog.PAGE_ENTRIES", 3)
