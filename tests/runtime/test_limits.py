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
        (lambda: morpho.Simulation({"control": 10**9}), "groups is .* at most 1,000,000 scans"),
        (lambda: morpho.Simulation({"control": 2}, visits=10**9), "visits is"),
    ],
)
def test_absurd_requests(request_, said):
    with pytest.raises(morpho.InputError, match=said):
        request_()


@pytest.mark.parametrize("command", ["info", "verify"])
def test_a_tilde_without_its_slash(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([command, "~no-such-user/my.morpho"]) == 2
    assert "write ~/no-such-user/my.morpho" in capsys.readouterr().err
