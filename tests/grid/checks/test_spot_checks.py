"""Results that go unchecked, and what becomes of them once their domain is caught."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import dask
import pytest

from nbart.grid import current_worker, once
from nbart.grid.checking import Trusts
from nbart.grid.commands import mapping, running
from nbart.grid.commands.mapping import Mapping, Request
from nbart.grid.driver.checks import suspects
from nbart.grid.driver.checks.subject import Label
from nbart.grid.driver.options import CallOptions
from nbart.grid.engine.effects import Caught
from nbart.grid.exchange.holdings import in_this_process
from nbart.grid.home.home import Home
from nbart.grid.pool import operating
from tests.grid.checks.lab import NEVER, catch, earn_trust, grid_of, who
from tests.grid.pool.lab import Pool
from tests.grid.scenes import held_until, wait_for
from tests.grid.threads import Threads


def tolerated(future):
    return future.certificate().terms.faulty_producers


def marked(number, liar):
    """The liar's results are negative."""
    return -number if current_worker() == liar else number


@pytest.mark.long
def test_a_caught_domains_results_are_named_with_all_that_was_computed_from_them(caplog):
    with grid_of(check=NEVER) as grid:
        assert tolerated(grid.submit(abs, 1)) == 1
        earn_trust(grid)
        futures = [grid.submit(who, number) for number in range(6)]
        assert {tolerated(it) for it in futures} == {0}
        liar = futures[0].result()[1]
        spoilt = [it.result()[1] == liar for it in futures]
        assert not all(spoilt)
        kept, written = grid.keep(list, futures[0]), grid.submit(once(len), futures[0])
        derived = grid.options(check=1).submit(tuple, kept)
        assert (tolerated(derived), tolerated(kept), written.result()) == (1, 1, 2)
        assert grid.suspects() == []

        catch(grid, liar)
        expected = {("who", str(n)) for n in range(6) if spoilt[n]}
        expected |= {("list", "<GridFuture>"), ("len", "<GridFuture>"), ("tuple", "<Kept>")}
        assert {(it.function, it.arguments) for it in grid.suspects()} == expected
        assert {it.domain for it in grid.suspects()} == {f"lab-{liar}"}
        assert [it.suspect() for it in futures] == spoilt
        assert (kept.suspect(), derived.suspect(), written.suspect()) == (True, True, True)
        assert "who(0)" in caplog.text

        grid.submit(str, futures[0]).result()
        assert grid.suspects()[-1].function == "str"
        assert "str(<GridFuture>) may be wrong" in caplog.text


@pytest.mark.long
@pytest.mark.parametrize("buffersize", [None, pytest.param(40, marks=pytest.mark.long)])
def test_a_map_runs_again_what_it_has_not_yielded_and_names_the_rest(buffersize):
    with grid_of(check=NEVER) as grid:
        earn_trust(grid)
        results = grid.map(marked, range(1, 37), ["w1"] * 36, chunksize=3, buffersize=buffersize)
        wait_for(lambda: not grid.status().unfinished_calls)
        taken = [next(results)]
        while taken[-1] > 0:
            taken.append(next(results))
        catch(grid, "w1")
        named = [place for it in grid.suspects() for place in it.places]
        assert named == [len(taken) - 1]
        assert list(results) == list(range(len(taken) + 1, 37))


def test_a_result_that_is_on_its_way_at_the_catch_is_run_again(tmp_path):
    with grid_of(check=NEVER) as grid:
        earn_trust(grid)
        driver = grid._driver
        driver.results.post(held_until, gate := tmp_path / "gate")
        try:
            futures = [grid.submit(marked, 1, "w1") for _ in range(6)]
            wait_for(lambda: all(it._trust for it in futures))
            assert "lab-w1" in {it._trust.voter for it in futures}
            driver.loop.call(lambda: driver._caught(Caught(("lab-w1",), "w1", "f", True)))
        finally:
            gate.touch()
        assert ([it.result() for it in futures], grid.suspects()) == ([1] * 6, [])


@pytest.mark.long
def test_trust_lasts_in_a_home_and_a_catch_voids_what_earlier_runs_have_cached(tmp_path):
    def cached(grid, check=NEVER):
        futures = [grid.options(check=check).submit(marked, n, "w1") for n in range(1, 10)]
        return {it.result() for it in futures if not it.exception() and it._cached}

    # A later run's workers have new names, so here each domain is named for its place.
    options = {"home": tmp_path / "home", "domain": lambda it: f"lab-{int(it.name[1:]) % 3}"}
    with grid_of(cache=tmp_path / "one", **options) as grid:
        earn_trust(grid)
        first = set(grid.options(check=NEVER).map(marked, range(1, 10), ["w1"] * 9, buffersize=1))
        assert cached(grid) == first
        assert min(first) < 0
    with grid_of(**options) as grid:
        assert tolerated(grid.options(check=NEVER).submit(abs, 1)) == 0
        catch(grid, "w4")
    with grid_of(cache=tmp_path / "one", **options) as grid:
        assert cached(grid) == {it for it in first if it > 0}
        assert cached(grid, check=0.5) == set()
    with closing(Home.open(tmp_path / "home")) as home:
        assert home.trusts().of("lab-1").caught_at


@pytest.mark.long
def test_without_a_home_a_catch_removes_earlier_runs_results_from_the_cache(tmp_path, caplog):
    def run(grid):
        return list(grid.map(marked, range(1, 10), ["w1"] * 9, buffersize=1))

    with grid_of(cache=tmp_path, check=NEVER) as grid:
        earn_trust(grid)
        lies = [place for place, it in enumerate(run(grid)) if it < 0]
    with grid_of(cache=tmp_path, check=NEVER) as grid:
        assert min(run(grid)) < 0
        catch(grid, "w1")
        assert [place for it in grid.suspects() for place in it.places] == lies
    assert f"The cache has dropped {len(lies)} result" in caplog.text
    with grid_of(cache=tmp_path, check=NEVER) as grid:
        assert run(grid) == list(range(1, 10))


@pytest.mark.long
def test_the_cache_gives_keep_no_result_that_went_unchecked(tmp_path):
    with grid_of(cache=tmp_path, check=NEVER) as grid:
        earn_trust(grid)
        assert min(grid.submit(marked, n, "w1").result() for n in range(1, 7)) < 0
        for cached in (False, True):
            kept = [grid.keep(marked, n, "w1") for n in range(1, 7)]
            assert [it.fetch().result() for it in kept] == list(range(1, 7))
            assert {it._ended._cached for it in kept} == {cached}


@pytest.mark.long
def test_nbart_map_makes_again_what_a_caught_domain_made_also_in_an_earlier_run(
    tmp_path, monkeypatch, capsys
):
    def run_replica(work, stored, folder):
        """w1 gives the wrong output for the inputs in `lies`."""
        if any(it.folder == folder for (_, name), it in in_this_process.items() if name == "w1"):
            commands = [
                replace(it, words=(b"echo", b"lie")) if it.files[0].name.decode() in lies else it
                for it in work.commands
            ]
            work = replace(work, commands=tuple(commands))
        return honest(work, stored, folder)

    def mapped(names, check):
        with ExitStack() as stack:
            request = Request(["cat"], [], Path("out"), CallOptions(check=check), Threads(3))
            (run := Mapping(request, stack)).run(names)
            return run.made, run.unchanged, run.failed

    def wrong():
        return {it.parent.name for it in Path("out").glob("*/stdout") if it.read_text() != "right"}

    monkeypatch.chdir(tmp_path)
    honest, names = running.run, [f"in{number}" for number in range(48)]
    monkeypatch.setattr(running, "run", run_replica)
    monkeypatch.setattr(mapping, "MAX_BATCH", 1)
    for name in names:
        Path(name).write_text("right")
    lies = names[30:42]
    assert mapped(names[:42], NEVER) == (42, 0, 0)
    spoilt = wrong()
    assert spoilt

    # Nobody is trusted yet in the next run, so w1's next lie is found.
    lies, left_out = names[42:], min(spoilt)
    made, unchanged, failed = mapped([it for it in names if it != left_out], NEVER)
    assert (made + unchanged, failed, wrong()) == (47, 0, set())
    assert sorted(it.name for it in Path("out").glob("in*")) == sorted(set(names) - {left_out})
    assert left_out in capsys.readouterr().err


def test_of_the_oldest_unchecked_results_only_the_number_is_kept(monkeypatch):
    monkeypatch.setattr(suspects, "MAX_RECORDS", 4)
    found = suspects.Suspects(trusts := Trusts(), (said := []).append)
    for number in range(7):
        trust = trusts.of("b" if number == 0 else "a")
        found.note(suspects.Given(Label("f", str(number))), "task", trust, [trust])
    trusts.catch("a")
    found.caught(Caught(("a",), "w0", "f", outvoted=True), cached=0)
    assert [(it.arguments, it.calls) for it in found.named] == [
        ("4", 1),
        ("5", 1),
        ("6", 1),
        ("", 3),
    ]
    assert "You have 6 results" in said[0]


@pytest.mark.long
def test_on_a_pool_only_plain_data_goes_unchecked(tmp_path):
    with Pool(tmp_path) as pool:
        for owner in "abc":
            pool.add(owner, "--slots", 1)
        with pool.grid(present=3, check=NEVER) as grid:
            earn_trust(grid)
            assert tolerated(grid.submit(abs, 1)) == 0
        with pool.grid(present=3, check=NEVER, pickles=True) as grid:
            assert tolerated(grid.submit(abs, 1)) == 1


@pytest.mark.long
def test_what_rests_on_an_unchecked_result_is_named_through_a_delivery_and_a_graphs_writer():
    with grid_of(check=NEVER) as grid:
        earn_trust(grid)
        future = grid.submit(who, 1)
        delivery = grid.run(lambda found: found[1].encode(), future)
        later = grid.options(check=1).submit(lambda given: given.path().read_text(), delivery)
        written = grid.compute(dask.delayed(once(list))(future, dask_key_name="writer"))
        assert written == ([1, later.result()],)
        catch(grid, later.result())
        assert later.suspect()
        assert {"<lambda>", "writer"} <= {it.function for it in grid.suspects()}


@pytest.mark.long
def test_the_cache_serves_no_result_on_the_word_of_a_revoked_domain(tmp_path):
    options = {"home": tmp_path / "home", "cache": tmp_path / "cache"}
    with grid_of(check=NEVER, **options) as grid:
        earn_trust(grid)
        first = [grid.submit(marked, n, "w1").result() for n in range(1, 10)]
        assert min(first) < 0
    operating.revoke(tmp_path / "home", "lab-w1")
    with grid_of(check=NEVER, **options) as grid:
        futures = [grid.submit(marked, n, "w1") for n in range(1, 10)]
        assert [it.result() for it in futures] == list(range(1, 10))
        assert [it._cached for it in futures] == [it > 0 for it in first]
