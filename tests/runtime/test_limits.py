"""A slip is refused by name, before any work."""

import pytest

import morpho
from morpho.cli import main
from morpho.runtime.resources import Resources
from morpho.stats.inference import Inference


@pytest.mark.parametrize(
    ("request_", "said"),
    [
        (lambda: Inference(permutations=10**9), "permutations asks for 1,000,000,000"),
        (lambda: Resources.parse(workers=10**6), "workers asks for"),
        (lambda: morpho.Thickness(fwhm=1e300), "fwhm asks for over a trillion mm"),
        (lambda: morpho.Thickness(fwhm=range(1, 500)), "499 widths; the most"),
        (lambda: morpho.Density(scales=[i / 999 for i in range(1000)]), "1,000 scales"),
        (lambda: morpho.Simulation({"control": 10**9}), "groups is .* at most 1,000,000 scans"),
        (lambda: morpho.Simulation({"control": 2}, visits=10**9), "visits is"),
    ],
)
def test_absurd_requests(request_, said):
    with pytest.raises(morpho.InputError, match=said):
        request_()


@pytest.mark.parametrize("command", ["info {}", "add {} ."])
def test_a_tilde_without_its_slash(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(command.format("~no-such-user/my.morpho").split()) == 2
    assert "write ~/no-such-user/my.morpho" in capsys.readouterr().err
