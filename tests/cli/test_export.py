from pathlib import Path

import pytest

from tests.cli.running import refused, run


@pytest.mark.slow
def test_a_report_is_named_after_its_study_but_stays_in_the_folder(store):
    ask = "test s.morpho age --formula group --contrast group --correction none"
    run(f"{ask} --name '../<b>' --report first.html")
    assert "&lt;b&gt;" in Path("first.html").read_text("utf-8")
    assert "Choose one with --study" in refused("report s.morpho")
    run("report s.morpho --study '../<b>'")
    assert len(list(Path().glob("*.html"))) == 2
    assert "is a folder" in refused(f"{ask} --report .")
