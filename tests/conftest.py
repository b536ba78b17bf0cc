import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of public real data, which is not part of the project."""
    folder = os.environ.get("MORPHO_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set MORPHO_TEST_DATA to the folder of real test data")
    return Path(folder).resolve()
