"""The page, as headless Chromium lays it out."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbart.audit import audit, html_page
from nbart.audit.timeline import Axis
from nbart.model.shape import Shape
from tests.audit.homes import Home
from tests.audit.runs import Site, lines_of, run

# The page allows no script, so a second page holds it in a frame and measures it from outside.
PROBE = """<iframe style="width:%dpx;height:900px;border:0" srcdoc="%s"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = css => [...page.querySelectorAll(css)];
  const box = element => element.getBoundingClientRect(), height = page.body.scrollHeight;
  all("details").slice(0, 4).forEach(details => details.open = true);
  const overlaps = all(".lanes").filter(lanes => {
    const labels = [...lanes.querySelectorAll(".tick span")].map(box).filter(b => b.width);
    return labels.some((label, k) => k && label.left < labels[k - 1].right);
  });
  document.querySelector("pre").textContent = JSON.stringify({
    text: page.body.innerText, height, overlaps: overlaps.length,
    sideways: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    scrolling: all(".scroll").filter(e => e.scrollWidth > e.clientWidth).length,
    cells: all(".grid tbody tr").map(row => [...row.querySelectorAll("td")].map(e => e.className)),
    smallest_cell: Math.min(...all(".grid tbody td").slice(0, 3100).map(e => box(e).width)),
    lanes: all(".names div").map(e => e.textContent),
    rows: all(".list > details > summary > b").map(e => e.textContent),
    strips: all(".strip").map(s => [...s.children].map(
      cell => [...cell.children].filter(i => box(i).height >= 4 && box(i).width >= 3)
        .map(i => i.className).join(" "))),
    tops: Object.fromEntries(all("h2, .figures").map(e => [e.innerText.slice(0, 9), box(e).top])),
    active: all("script, img, iframe, link, a, [src], [onerror]").length,
  });
};
</script>"""


@pytest.fixture
def look(tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")

    def looked(results, width=1280):
        probe = tmp_path / "probe.html"
        probe.write_text(PROBE % (width, html.escape(html_page(results))))
        flags = [
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
            *("--disable-background-networking", "--disable-component-update"),
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
            f"--user-data-dir={tmp_path / 'profile'}",
        ]
        command = [chromium, *flags, "--dump-dom", probe.as_uri()]
        dom = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        seen = json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", dom)[1]))
        assert (seen["sideways"], seen["overlaps"], seen["active"]) == (False, 0, 0)
        return seen

    return looked


@pytest.mark.long
@pytest.mark.parametrize("width", [1280, 390])
def test_a_small_transfer_shows_its_verdict_first(tmp_path, look, width):
    world = run(shape=Shape.of(5, 3, 1, 1, 3), p1="corrupt-block", c2="silent")
    seen = look([Site(tmp_path, world).audit()], width)
    parts = [
        "4 of 5 producers and 2 of 3 consumers are certified",
        "Who vouched for whom",
        "its block failed its hash, as reported by c0 and c1",
        "nothing from it reached the observer",
        "Timeline",
    ]
    assert sorted(parts, key=seen["text"].index) == parts
    assert seen["cells"] == [
        ["seal", "seal", "mute"],
        ["bad", "bad", "mute"],
        ["seal", "seal", "mute"],
        ["seal", "vote", "mute"],
        ["vote", "seal", "mute"],
    ]
    assert seen["lanes"] == list(world.roster.members)


@pytest.mark.long
def test_31_producers_by_100_consumers_fit_a_screens_width(tmp_path, look):
    world = run(shape=Shape.of(31, 100, 10, 33, 2), p7="silent")
    seen = look([Site(tmp_path, world).audit()])
    assert [len(row) for row in seen["cells"]] == [100] * 31
    assert set(seen["cells"][7]) == {"gap"}
    assert (seen["scrolling"], len(seen["lanes"])) == (0, 132)
    assert seen["smallest_cell"] >= 9
    assert seen["height"] < 1800


@pytest.mark.long
def test_a_job_of_200_transfers_takes_a_line_each_with_trouble_first(tmp_path, look):
    site = Site(tmp_path, run(p1="corrupt-block"))
    sound, cut = site.audit(), site.audit(site.loose(lines_of(run())[:2]))
    results = [replace(cut if k == 150 else sound, transfer=f"map{k}") for k in range(200)]
    seen = look(results)
    assert seen["rows"] == ["map150", *(f"map{k}" for k in range(200) if k != 150)]
    assert "1 did not pass: map150" in seen["text"]
    assert "199 bad block (reported)" in seen["text"]
    assert seen["height"] < 200 * 36


@pytest.mark.long
def test_1000_transfers_show_each_nodes_record_on_the_first_screen(tmp_path, look):
    worlds = run("a"), run("b", p1="corrupt-block"), run("c", p4="silent")
    site = Site(tmp_path).observe(*worlds, standby=("p4",))
    sound, corrupt, standing_by = (replace(r, timeline=()) for r in audit(site.cluster, site.state))
    results = [
        replace(
            corrupt if k == 333 else standing_by if k >= 900 else sound,
            transfer=f"t{999 - k}",
            closed_at=sound.closed_at + timedelta(hours=k),
        )
        for k in range(1000)
    ]
    seen = look(results[::-1])
    assert seen["strips"][0] == ["paid"] * 100
    assert seen["strips"][1] == ["paid"] * 33 + ["blamed paid"] + ["paid"] * 66
    assert seen["strips"][4] == ["paid"] * 90 + ["stood"] * 10
    assert "2023-11-14" in seen["text"]
    assert (seen["height"] <= 900, seen["scrolling"]) == (True, 0)


@pytest.mark.long
@pytest.mark.parametrize("width", [1280, pytest.param(390, marks=pytest.mark.long)])
def test_the_page_opens_with_its_summary_however_many_files_fail(tmp_path, look, width):
    home = Home(tmp_path / "pool").work("jan1", "jan2")
    for k in range(60):
        (folder := home.state / "p0" / f"junk{k}").mkdir()
        (folder / "producer.jsonl").write_text("junk")
        (home.state / f"junk{k}").mkdir()
        (home.state / f"junk{k}" / "observer.jsonl").write_text("junk")
    seen = look(audit(home.folder), width)
    assert list(seen["tops"]) == [
        "confirmed",
        "Each owne",
        "Each node",
        "Findings ",
        "Did not p",
        "Passed",
    ]
    assert seen["tops"]["Each node"] < 800
    assert "60 unreadable" in seen["text"]
    assert re.search(r"alice\s+4\s+40\s+0\s+2\.8\s+0\s+p0 and p1", seen["text"])


@pytest.mark.long
def test_text_from_files_stays_text(tmp_path, look):
    site, markup = Site(tmp_path, run()), "<img src=x onerror=alert(1)>"
    site.log("c0").write_text(
        site.log("c0").read_text().replace('"line":2,', f'"line":"{markup}",')
    )
    (stray := site.state / "stray").mkdir()
    (stray / "certificate.json").write_text(site.certificate().read_text().replace("t1", markup))
    folder = site.state.rename(tmp_path / os.fsdecode(b"\"'><script>alert(2)\xff"))
    seen = look(audit(site.cluster, folder))
    assert "<script>alert(2)" in seen["text"]
    assert markup in seen["text"]
    assert seen["rows"][1].startswith("<img")


def test_a_log_with_nothing_in_it_still_has_a_page(tmp_path):
    site = Site(tmp_path, run())
    for kept in (0, 1):
        site.log().write_bytes(b"".join(lines_of(run())[:kept]))
        page = html_page([site.audit(site.log())])
        assert "There is no verdict" in page
        assert "is truncated" in page


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 10**3) | st.integers(0, 10**8) | st.integers(0, 10**17)))
def test_the_time_axis_keeps_order_and_stays_on_the_page(microseconds):
    seconds = sorted([0.0, *(count / 1e6 for count in microseconds)])
    axis = Axis(seconds)
    places = [axis.place(time) for time in seconds]
    assert places == sorted(places)
    assert all(-0.1 <= p <= 100.1 for p in [*places, *(tick.left for tick in axis.ticks(8))])


def test_a_grace_period_leaves_room_for_the_rest():
    axis = Axis([0, 0.01, 0.02, 0.03, 30.03, 30.04])
    assert [fold.text for fold in axis.folds()] == ["30 s"]
    assert axis.place(0.03) > 60
