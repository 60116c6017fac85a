"""Files and folders go to the workers with `share`, and come back in results."""

import io
import os
import tarfile
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path

import numpy as np
import pytest

from nbart.errors import Malformed, UsageError
from nbart.grid import once, scratch
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Holdings
from nbart.grid.values import plain
from tests.grid.pool.lab import Pool


@pytest.fixture(scope="module")
def plain_grid(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("pool")) as pool:
        pool.add("a")
        with pool.grid(present=1, faulty=0) as grid:
            yield grid


@pytest.fixture(params=["grid", "plain_grid"])
def either(request):
    return request.getfixturevalue(request.param)


def build(text="one"):
    (folder := scratch() / "out/deep").mkdir(parents=True)
    (folder / "a \udcff.txt").write_text(text)
    (folder.parent / "link").symlink_to("deep/a \udcff.txt")
    (tool := scratch() / "tool").write_bytes(bytes(100_000))
    tool.chmod(0o755)
    (scratch() / "unwanted").write_text(str(os.getpid()) + str(scratch()))
    return {"n": 1, "all": [folder.parent, (tool,)], tool: folder / "a \udcff.txt"}


def seen(result):
    folder, (tool,) = result["all"]
    names = sorted(path.name for path in folder.parent.iterdir())
    texts = (folder / "link").read_text(), result[tool].read_text()
    return names, tool.name, os.access(tool, os.X_OK), tool.stat().st_size, texts


@pytest.mark.mostly_long
def test_paths_in_a_result_arrive_with_their_files_here_and_in_later_calls(either):
    expected = ["out", "tool"], "tool", True, 100_000, ("one", "one")
    made, kept = either.submit(build), either.keep(build)
    assert seen(made.result()) == seen(kept.fetch().result()) == expected
    assert either.submit(seen, made).result() == either.submit(seen, kept).result() == expected
    assert either.submit(once(seen), kept).result() == expected
    texts = [seen(result)[-1][0] for result in either.map(build, "abcdef", chunksize=3)]
    assert texts == list("abcdef")


def test_a_lone_file_keeps_its_name_and_the_whole_scratch_folder_may_be_returned(either):
    def write(whole):
        (path := scratch() / "plot.png").write_text("drawn")
        return scratch() if whole else path

    assert either.submit(write, False).result().name == "plot.png"
    assert (either.submit(write, True).result() / "plot.png").read_text() == "drawn"


def test_an_input_that_is_passed_on_keeps_its_name_and_its_path_does_not_grow(either, tmp_path):
    (tmp_path / "mesh.bin").write_text("mesh")
    states = [either.share(tmp_path / "mesh.bin")]
    for _ in range(3):
        states.append(either.submit(lambda it: [it[0] if type(it) is list else it], states[-1]))
    (first,), (last,) = states[1].result(), states[-1].result()
    assert (last.name, last.read_text(), len(last.parts)) == ("mesh.bin", "mesh", len(first.parts))


def test_a_path_in_any_pickled_object_travels_too_and_other_paths_stay_values(grid):
    @dataclass
    class Report:
        plot: Path
        others: list

    def report():
        (path := scratch() / "plot").write_text("drawn")
        return Report(path, [Path("/etc/passwd"), Path("plot")])

    result = grid.submit(report).result()
    assert (result.plot.read_text(), result.others) == (
        "drawn",
        [Path("/etc/passwd"), Path("plot")],
    )


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda path: None, "scratch/x, and there is no such file"),
        (os.mkfifo, "<scratch>/x: it is a pipe"),
        (lambda path: (path.mkdir(), (path / "l").symlink_to("..")), "<scratch>/x/l: it is a link"),
    ],
)
def test_what_cannot_travel_fails_its_call_and_is_named(grid, make, why):
    with pytest.raises(UsageError, match=why):
        grid.submit(lambda: (make(scratch() / "x"), [scratch() / "x"])[1]).result()


def test_a_shared_folder_is_a_snapshot_of_which_each_call_has_its_own_copy(either, tmp_path):
    def take(folder, _):
        text = (folder / "a").read_text()
        (folder / "a").write_text("spoilt")
        return folder.name, text

    (folder := tmp_path / "data").mkdir()
    (folder / "a").write_text("before")
    shared = either.share(folder)
    (folder / "a").write_text("after")
    assert set(either.map(take, repeat(shared), range(6), chunksize=3)) == {("data", "before")}
    assert (shared.fetch().result() / "a").read_text() == "before"


def test_a_shared_value_may_be_any_pickle_also_where_results_may_not(either):
    class Model:
        weights = None

    (model := Model()).weights = np.ones(50_000)
    shared = either.share(model)
    model.weights[:] = 0
    for given in (shared, shared.fetch()):
        look = either.submit(lambda it: (type(it) is Model, int(it.weights.sum())), given)
        assert look.result() == (True, 50_000)
    assert type(shared.fetch().result()) is Model
    assert either.submit(once(type), shared).result() is Model


def test_a_shared_value_goes_to_each_worker_once(grid, monkeypatch):
    puts, put = [], Holdings.put
    monkeypatch.setattr(Holdings, "put", lambda *a, **k: (puts.append(a[:2]), put(*a, **k)))
    shared = grid.share(bytes(200_000))
    assert {grid.submit(len, shared).result() for _ in range(8)} == {200_000}
    copies = [it for it in puts if it[1] == shared._input.form]
    assert 3 <= len(copies) == len(set(copies))


def test_what_cannot_be_shared_is_refused_at_once(grid, tmp_path):
    with pytest.raises(UsageError, match="no such file or folder"):
        grid.share(tmp_path / "none")
    for value in ((n for n in ()), [grid.submit(int)]):
        with pytest.raises(UsageError, match="cannot share this"):
            grid.share(value)


def forged(name, *members):
    """An outcome that is the path `name`, with an archive of these (name, type, target)."""
    value = plain.dumps(bytearray(name.encode())).replace(b"Y", b"P", 1)
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w") as tar:
        for member, kind, target in (("top/a", tarfile.REGTYPE, ""), *members):
            (info := tarfile.TarInfo(member)).type, info.linkname = kind, target
            tar.addfile(info)
    content = value + archive.getvalue() + len(value).to_bytes(8)
    return content, outcomes.Entry(outcomes.Kind.WITH_FILES, 0, len(content))


def test_no_path_or_link_from_a_worker_leads_outside_its_folder(tmp_path):
    def read(place, *forgery):
        return outcomes.read(*forged(*forgery), {}, lambda: tmp_path / str(place), plain=True)

    link = tarfile.SYMTYPE
    assert read("good", "top/d/l", ("top/d/l", link, "../a")).resolve() == tmp_path / "good/top/a"
    forgeries = [
        *([name] for name in ("/etc", "..", "top/../..", "", "top/none", "top/\0")),
        *(["top", ("top/l", link, target)] for target in ("/etc", "..", "../top/a")),
        ["top", ("top/d/up", link, ".."), ("top/l", link, "d/up/..")],
        ["top", ("top/d/l", link, ".."), ("top/l", tarfile.LNKTYPE, "top/d/l")],
        ["top", ("other", link, "top")],
        ["top", ("../escaped", tarfile.REGTYPE, "")],
    ]
    for place, forgery in enumerate(forgeries):
        with pytest.raises(Malformed):
            read(place, *forgery)
    assert not (tmp_path / "escaped").exists()


@pytest.mark.long
def test_a_small_archive_from_a_worker_cannot_make_a_huge_sparse_file(tmp_path):
    value, info = plain.dumps(None), tarfile.TarInfo("top/huge")
    info.pax_headers = {"GNU.sparse.map": "0,0", "GNU.sparse.size": str(2**40)}
    content = value + info.tobuf(tarfile.PAX_FORMAT) + bytes(1024) + len(value).to_bytes(8)
    entry = outcomes.Entry(outcomes.Kind.WITH_FILES, 0, len(content))
    with pytest.raises(Malformed, match="sparse"):
        outcomes.read(content, entry, {}, lambda: tmp_path / "got", plain=True)
