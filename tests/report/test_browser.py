"""The report in headless Chromium, with WebGL drawn in software."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image

from tests.report.support import ODD_GROUP, tinted

playwright = pytest.importorskip("playwright.sync_api")
PATIENCE = 180_000  # ms; software rendering on a busy machine


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        flags = ["--disable-gpu", "--enable-unsafe-swiftshader"]
        yield driver.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def tab(browser):
    """A page that must log no error and ask for nothing but its own file."""
    context = browser.new_context(viewport={"width": 480, "height": 800}, offline=True)
    page, errors, requests = context.new_page(), [], []
    page.set_default_timeout(PATIENCE)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    context.close()


def coloured(tab, shown, tested):
    """Wait for this count, and return the canvas."""
    status = playwright.expect(tab.locator("#viewer-status"))
    status.to_contain_text(f"{shown:,} of {tested:,} points are coloured", timeout=PATIENCE)
    image = np.array(Image.open(io.BytesIO(tab.locator("#brain").screenshot())))
    image[-80:, :80] = 255  # the cube that names the sides is coloured too
    return image


def counts(result, least=0.0):
    stat = np.concatenate([each.ravel() for each in result.stat.values()])
    found = np.concatenate([each.ravel() for each in result.significant().values()])
    return int(np.sum(found & (np.abs(stat) >= least))), int(np.isfinite(stat).sum())


@pytest.mark.slow
def test_the_brain_turns_and_follows_its_thresholds(tab, planted, planted_page):
    thickness = planted[1].thickness
    tab.goto(planted_page.as_uri())
    shown, tested = counts(thickness)
    left = tinted(coloured(tab, shown, tested), "cool")
    assert np.nonzero(left)[1].mean() < 0.45 * left.shape[1]  # frontal, seen from the left
    assert tab.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert tab.evaluate("document.documentElement.scrollWidth <= innerWidth")

    box = tab.locator("#brain").bounding_box()
    x, y = box["x"] + 100, box["y"] + box["height"] / 2
    tab.mouse.move(x, y)
    tab.mouse.down()
    tab.mouse.move(x + 180, y)  # a degree a pixel
    tab.mouse.up()
    assert not tinted(coloured(tab, shown, tested), "cool").any()

    tab.select_option("#view", "left")
    tab.locator("#threshold").evaluate(
        "(slider) => { slider.value = 0.9 * slider.max; slider.dispatchEvent(new Event('input')); }"
    )
    fewer, _ = counts(thickness, float(tab.input_value("#threshold")))
    assert 0 < fewer < shown
    assert 0 < tinted(coloured(tab, fewer, tested), "cool").sum() < left.sum()

    tab.select_option("#level", label="corrected p ≤ 0.001")  # beyond 199 permutations
    assert not tinted(coloured(tab, 0, tested), "cool").any()


@pytest.mark.slow
def test_volumes_and_users_text(tab, imported, imported_page):
    results = imported[1]
    tab.goto(imported_page.as_uri())
    assert tinted(coloured(tab, *counts(results["y"])), "warm").any()  # it opens facing the peak
    assert ODD_GROUP in tab.inner_text("#direction")
    tab.select_option("#map", index=1)
    assert tinted(coloured(tab, *counts(results["gm"])), "warm").any()
    assert tab.locator("i").count() == 0
