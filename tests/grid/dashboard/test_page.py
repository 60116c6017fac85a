"""The live page, as headless Chromium shows it."""

import os
import shutil
from contextlib import closing
from dataclasses import replace

import pytest

from nbart.grid import Grid
from nbart.grid.dashboard.paces import JobView
from tests.grid.dashboard.browser import Browser
from tests.grid.dashboard.looks import served, troubled
from tests.grid.scenes import held_until, wait_for
from tests.grid.threads import Threads

OWNERS = [f"lab{number}" for number in range(60)]
BOX = "it.getBoundingClientRect()"
SIDEWAYS = "it.scrollWidth > it.clientWidth"
MARKUP = "</script><img src=x onerror=alert(1)><!--"


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    with closing(Browser(program, tmp_path_factory.mktemp("profile"))) as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    yield chromium
    assert chromium.heard("Runtime.exceptionThrown") == []
    sources = {it["entry"]["source"] for it in chromium.heard("Log.entryAdded")}
    assert "security" not in sources  # which is how it reports a breach of the page's policy


@pytest.fixture(scope="module")
def looks():
    return {count: troubled(count, OWNERS) for count in (5, 500)}


@pytest.mark.mostly_long
@pytest.mark.parametrize(("width", "height"), [(1280, 720), (360, 640)])
@pytest.mark.parametrize("workers", [5, 500])
def test_a_liar_a_sleeper_and_a_stuck_job_are_on_the_first_screen(
    browser, looks, workers, width, height
):
    with served(looks[workers]) as (server, _):
        browser.open(server.url, width, height)
    assert browser.each(".alert b") == [
        "solve has stalled: no result for 40 s",
        "lab1 was outvoted",
        "w3 (lab3) is silent",
    ]
    assert max(browser.each(".alert, .job", f"{BOX}.bottom")) < height
    assert browser.each("#owners td:first-child")[:2] == ["lab1", "lab3"]
    assert browser.each("#workers td:first-child")[:2] == ["w1", "w3"]
    assert not any(browser.each("html, #owners, #workers", SIDEWAYS))
    assert len(browser.each("#map .cells .cell")) == (500 if workers == 500 else 0)
    assert browser.run("document.body.scrollHeight") < (1100 if width > 1000 else 2200)


def test_each_of_500_workers_can_be_found(browser, looks):
    with served(looks[500]) as (server, _):
        browser.open(server.url)
    browser.each("#more-workers", "it.click()")
    assert len(browser.each("#workers tbody tr", "1")) == 500
    browser.each("#find", "(it.value = 'w499', it.dispatchEvent(new Event('input')))")
    assert browser.each("#owners td:first-child, #workers td:first-child") == ["lab19", "w499"]


def luminance(colour):
    parts = (int(part) / 255 for part in colour.removeprefix("rgb(")[:-1].split(","))
    linear = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in parts)
    return sum(c * weight for c, weight in zip(linear, (0.2126, 0.7152, 0.0722), strict=True))


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_all_text_has_the_contrast_that_wcag_asks_for(browser, looks, scheme):
    with served(looks[5]) as (server, _):
        browser.open(server.url, scheme=scheme)
    colours = """{
      const own = element => getComputedStyle(element).backgroundColor;
      const behind = at => own(at).startsWith("rgba") ? behind(at.parentNode) : own(at);
      return [getComputedStyle(it).color, behind(it)];
    }"""
    pairs = browser.each("body, body :is(p, b, span, td, th, code, a, h2)", colours)
    assert (luminance(pairs[0][1]) < 0.1) == (scheme == "dark")
    for pair in set(map(tuple, pairs)):
        darker, lighter = sorted(map(luminance, pair))
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5, pair


def test_workers_text_stays_text_and_nothing_is_loaded_from_outside(browser):
    owners = [f"{MARKUP}{number}" for number in range(4)] + ["x" * 500]
    with served(troubled(10, owners, title=MARKUP)) as (server, _):
        browser.open(server.url, width=360)
        wait_for(lambda: browser.run("1") and len(browser.heard("Network.responseReceived")) > 1)
    for part in ("#alerts", "#jobs", "#owners", "#workers", "#disputes", "#warnings"):
        assert MARKUP in browser.each(part)[0]
    assert (browser.each("img"), len(browser.each("script", "1"))) == ([], 2)
    assert not any(browser.each("html", SIDEWAYS))
    urls = {it["request"]["url"] for it in browser.heard("Network.requestWillBeSent")}
    assert urls <= {server.url, f"{server.url}status.json", "data:,"}


@pytest.mark.long
def test_it_updates_itself_with_the_time_left(browser, looks):
    with served(looks[5]) as (server, site):
        browser.open(server.url)
        site.look = replace(
            site.look, jobs=[JobView("fit", "calls", 250, 1000, "running", 0, 4500)]
        )
        wait_for(lambda: "fit" in browser.each("#jobs")[0])
    assert browser.each(".job p > *") == ["fit", "250 of 1,000 calls", "about 1 h 15 min left"]
    assert browser.each(".bar i", "it.style.width") == ["25%"]


@pytest.mark.long
def test_it_follows_a_real_grid_and_says_when_the_driver_has_gone(browser, tmp_path):
    with Grid(Threads(3), dashboard=0, progress=False) as grid:
        browser.open(grid.dashboard_url)
        assert browser.each("#jobs, .pulse, .alert") == ["live", "Nothing is under way."]
        grid.map(held_until, [gate := tmp_path / "gate"] * 2, [1, 2])
        try:
            wait_for(lambda: browser.each(".job p > *")[:2] == ["held_until", "0 of 2 calls"])
        finally:
            gate.touch()
    wait_for(lambda: browser.each(".alert b") == ["The driver has gone"])
    assert browser.each(".pulse") == ["not live"]
