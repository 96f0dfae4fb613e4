"""The report's page, in a real browser."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import charsens
from tests.helpers import PROBLEMS, spec_from

LABEL, COLUMN = "<img src=x onerror=alert(1)>", "</svg><script>a()</script> {{ 7*7 }}"
SPEC = f"""
model.equations.x = "-k*x*if(dose < 0, 0, 1 + dose)"
initial.x = "lognormal(m, 0.3)"
parameters = {{ k = {{ start = 0.5 }}, m = {{ start = 1, by = "well" }} }}
data = {{ conditions = ["dose"], columns.x = "{COLUMN}" }}
fit.particles = 1024
"""


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def opened(browser, file, width):
    """The page, and all that it asked for or complained of."""
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on(
        "request", lambda request: request.url.startswith("data:") or events.append(request.url)
    )
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(str(event)))
    page.goto(address := Path(file).resolve().as_uri())
    return page, [event for event in events if event != address]


def figures_on(page):
    loaded = (
        "all => all.filter(f => f.querySelector('img').naturalWidth > 100).map(f => f.id.slice(7))"
    )
    return set(page.eval_on_selector_all("figure[id]", loaded))


@pytest.mark.slow
def test_a_fit_is_all_there_as_text_and_loads_nothing(browser):
    generator = np.random.default_rng(0)
    time, dose, well = (
        np.repeat(own.ravel(), 80) for own in np.meshgrid([0.5, 1], [0, 1, 2], [LABEL, "b"])
    )
    x = generator.lognormal(2 - 0.7 * time * (1 + dose), 0.3)
    run = charsens.fit(
        spec_from(SPEC), {"time": time, "dose": dose, "well": well, COLUMN: x}, out="run"
    )
    file, drawn = charsens.report("run")["file"], {path.stem for path in charsens.plot(run)}
    for width in (1200, 360):
        page, events = opened(browser, file, width)
        assert events == []
        assert figures_on(page) == drawn >= {"dose_response", "prediction", "residuals"}
        assert page.locator(".tiles svg").count() == 12
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.inner_text("#verdict").startswith("The model fits the data")
    rows = [row.split("\t") for row in page.locator("#estimates tbody tr").all_inner_texts()]
    for (name, estimate, interval), (own, entry) in zip(
        rows, run.summary()["parameters"].items(), strict=True
    ):
        shown = [float(text) for text in (estimate, *interval.split(" to "))]
        assert name == own and shown == pytest.approx(
            [entry["estimate"], *entry["interval"]], abs=0.1 * entry["se"]
        )
    assert LABEL in page.inner_text("#estimates") and COLUMN in page.inner_text("#snapshots")
    assert page.locator("script").count() == 0
    assert "dx/dt = -k*x*if(dose < 0, 0, 1 + dose)" in page.inner_text("#model")
    assert "960 measurements in 12 snapshots" in page.inner_text("#methods")
    assert page.pdf().startswith(b"%PDF")


def test_a_request_or_an_error_would_be_noticed(browser):
    Path("page.html").write_text('<img src="missing.png"><script>nothing()</script>')
    events = " ".join(opened(browser, "page.html", 800)[1])
    assert "missing.png" in events and "nothing" in events


@pytest.mark.parametrize(
    ("arguments", "verdict", "figures", "text"),
    [
        (
            ["validate", "--particles", "16,64"],
            "The check is inconclusive",
            {"validation"},
            "dtheta/dt = -b*theta",
        ),
        (
            ["sweep", "--vary", "fit.iterations=20,40"],
            "Of the sweep's 2",
            {"convergence", "estimates"},
            "fits/0002",
        ),
    ],
)
def test_other_studies_have_pages(browser, cli, arguments, verdict, figures, text):
    cli(arguments[0], PROBLEMS / "gompertz.toml", *arguments[1:], "--out", "run")
    page, events = opened(browser, cli("report", "run", "--json").json["file"], 360)
    assert events == [] and figures_on(page) == figures
    assert page.inner_text("#verdict").startswith(verdict) and text in page.inner_text("main")
