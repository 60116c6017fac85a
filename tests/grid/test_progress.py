"""What a grid shows of itself."""

import io
import sys
from types import SimpleNamespace

import pytest

from nbart.grid import Grid
from tests.grid.scenes import held_until, wait_for
from tests.grid.threads import Threads


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run_until_shown(gate, shown, **options):
    with Grid(Threads(3), **options) as grid:
        grid.submit(held_until, gate)
        wait_for(shown)
        gate.touch()


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("kind", "expected"), [(Terminal, "\rcalls:   0%|"), (io.StringIO, "calls: 0 of 1 done\n")]
)
def test_a_terminal_gets_a_bar_and_a_file_gets_lines(tmp_path, monkeypatch, kind, expected):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    run_until_shown(tmp_path / "gate", lambda: expected in stream.getvalue())
    assert ("\r" in stream.getvalue()) == (kind is Terminal)


def test_a_notebook_gets_one_bar_that_is_filled(tmp_path, monkeypatch):
    import IPython.display

    pages = []

    def display(page, **_):
        pages.append(page["text/html"])
        return SimpleNamespace(update=display)

    monkeypatch.setattr(IPython, "get_ipython", lambda: SimpleNamespace(kernel=object()))
    monkeypatch.setattr(IPython.display, "display", display)
    run_until_shown(tmp_path / "gate", lambda: pages)
    assert pages[0].startswith('<progress value="0" max="1">')
    assert pages[-1].startswith('<progress value="1" max="1">')


def test_status_is_a_table_in_which_labels_stay_text():
    with Grid(Threads(3), domain=lambda worker: f"<b>\x1b{worker.name}", progress=False) as grid:
        grid.submit(int).result()
        status = grid.status()
    heading, first, *_ = (line.split() for line in str(status).splitlines())
    assert heading[:4] == ["name", "domain", "kind", "state"]
    assert first[:2] == ["w0", r"<b>\x1bw0"]
    assert [worker.ran for worker in status] == [1, 1, 0]
    assert r"<td>&lt;b&gt;\x1bw0</td>" in status._repr_html_()
