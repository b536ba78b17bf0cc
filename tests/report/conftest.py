import numpy as np
import pytest

import morpho
from morpho.mesh.icosphere import icosphere


@pytest.fixture(scope="package")
def planted_page(planted, tmp_path_factory):
    points = icosphere(3)[0]
    labels = {"left": (np.zeros(len(points), int), ["all <left>"])}
    atlas = morpho.Atlas(labels, {"left": points})
    return planted[0].report(tmp_path_factory.mktemp("page") / "planted.html", atlas=atlas)


@pytest.fixture(scope="package")
def imported_page(imported, tmp_path_factory):
    return imported[0].report(tmp_path_factory.mktemp("page") / "imported.html")
