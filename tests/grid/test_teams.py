"""Who runs what: domains, kinds, standbys, benches, and workers that come and go."""

import ctypes
import logging
import os
import signal

import pytest

from nbart import Cluster, UsageError
from nbart.grid import Grid, JobFailed, current_worker
from nbart.grid.worker import traits
from tests.grid import scenes
from tests.grid.scenes import PATIENT_S, Tally, add, held_until, on, wait_for
from tests.grid.threads import Threads


def number():
    return int(current_worker()[1:])


def in_pairs(worker):
    return f"rack{int(worker.name[1:]) // 2}"


def quiet(backend, **options):
    return Grid(backend, **{"grace": PATIENT_S, "progress": False, **options})


def on_machines(monkeypatch, machine_of):
    monkeypatch.setattr(traits, "whereabouts", lambda: (machine_of(), "here"))


def states(grid):
    return {worker.name: worker.state for worker in grid.status()}


def rows(grid, role="producer"):
    return {row.node: row for row in grid.ledger().rows if row.role == role}


@pytest.mark.parametrize(("standby", "replicas"), [(None, 2), (False, 3)])
def test_with_no_fault_only_two_replicas_run_and_the_third_is_not_blamed(
    tmp_path, standby, replicas
):
    tally = Tally(tmp_path / "tally")
    with quiet(Threads(3), standby=standby) as grid:
        futures = [grid.submit(tally.note, n) for n in range(3)]
        certificates = [future.certificate() for future in futures]
        totals = rows(grid).values()
    for n, certificate in enumerate(certificates):
        assert sorted(certificate.terms.producers[:replicas]) == tally.workers(n)
        assert sorted(certificate.certified_producers) == tally.workers(n)
    assert sum(row.standby for row in totals) == 3 * (3 - replicas)
    assert sum(row.withheld for row in totals) == 0


@pytest.mark.long
def test_a_bad_domain_has_one_vote_and_is_benched_whole():
    def lie_in_rack0(value):
        return value + 1000 * (number() < 2)

    with quiet(Threads(8), domain=in_pairs) as grid:
        first = grid.submit(lie_in_rack0, 1)
        assert first.result() == 1
        assert first.certificate().withheld_producers["w0"].blame == "proven"
        assert [name for name, state in states(grid).items() if state == "benched"] == ["w0", "w1"]
        job = grid.mapreduce(lambda n: [("total", lie_in_rack0(n))], add, range(8))
        delivery = grid.run(lambda: b"%d" % lie_in_rack0(5))
        assert (job.results, delivery.path().read_bytes()) == ({"total": 28}, b"5")
        for certificate in (*job.certificates.values(), delivery.certificate):
            racks = sorted(int(name[1:]) // 2 for name in certificate.terms.producers)
            assert racks == [1, 2, 3]


def test_a_machine_is_a_domain_and_one_that_a_team_needs_is_not_benched(monkeypatch):
    on_machines(monkeypatch, lambda: current_worker() and f"h{number() // 2}")
    with quiet(Threads(6)) as grid:
        assert list(grid.map(lambda n: n + (number() < 2), range(12))) == list(range(12))
        assert [worker.domain for worker in grid.status()] == ["h0", "h0", "h1", "h1", "h2", "h2"]
        assert "benched" not in states(grid).values()


def test_too_few_machines_are_a_warning_and_too_few_named_domains_an_error(monkeypatch, caplog):
    with pytest.raises(UsageError, match="in 2 domains, and it takes 3"):
        Grid(Threads(4), domain=in_pairs)
    on_machines(monkeypatch, lambda: current_worker() and f"h{number() // 2}")
    with quiet(Threads(4)) as grid:
        for future in [grid.submit(abs, n) for n in range(4)]:
            assert {int(w[1:]) // 2 for w in future.certificate().certified_producers} == {0, 1}
    assert caplog.text.count("a faulty machine is not") == 1


def test_a_team_is_of_one_kind():
    with quiet(Threads(6), kind=lambda worker: int(worker.name[1:]) % 2) as grid:
        assert set(grid.map(lambda _: number() % 2, range(12))) == {0, 1}
        assert not any(worker.outvoted for worker in grid.status())


def test_a_mixed_team_that_cannot_agree_says_how_its_workers_differ(monkeypatch, caplog):
    honest = traits.traits()
    monkeypatch.setattr(traits, "traits", lambda: {**honest, "numpy": f"2.{number()}"})
    with quiet(Threads(3)) as grid:
        assert grid.submit(abs, -1).result() == 1
        with pytest.raises(JobFailed, match=r"floating point.*numpy is 2.0 on w0 and 2.1 on w1"):
            grid.submit(number).result()
        assert "not deterministic" in str(grid.submit(number).exception())
    assert caplog.text.count("teams are mixed") == 1


def test_a_standby_runs_when_a_replica_is_late(tmp_path):
    with quiet(Threads(3), grace=0.2) as grid:
        result = grid.submit(on(["w0"], lambda: held_until(tmp_path / "gate", 0), int))
        assert result.result() == 0
        assert result.certificate().certified_producers == ("w1", "w2")
        (tmp_path / "gate").touch()


def test_a_result_does_not_wait_for_a_slow_replica_which_is_still_paid(tmp_path):
    gate = tmp_path / "gate"
    with quiet(Threads(3)) as grid:
        mapper = on(["w1"], lambda n: held_until(gate, [(0, n)]), lambda n: [(0, n)])
        job = grid.mapreduce(mapper, add, range(4))
        delivery = grid.run(bytes, 2)
        assert (job.results, delivery.path().read_bytes()) == ({0: 6}, bytes(2))
        gate.touch()
        assert {c.outcome for c in (*job.certificates.values(), delivery.certificate)} == {
            "complete"
        }


@pytest.mark.long
def test_workers_join_and_leave_and_the_cluster_file_keeps_them_all(tmp_path):
    backend = Threads(3)
    with quiet(backend, logs=tmp_path) as grid:
        kept = grid.keep(bytes, 200_000)
        kept.certificate()
        for newcomer in ("w3", "w4", "w5"):
            backend.add()
            wait_for(lambda name=newcomer: name in grid.workers)
            del backend.workers[0]
            wait_for(lambda name=newcomer: states(grid)[f"w{int(name[1]) - 3}"] == "gone")
        length = grid.submit(len, kept)
        assert length.result() == 200_000
        assert set(length.certificate().terms.producers) == {"w3", "w4", "w5"}
        assert grid.ledger().counted == 2
    assert Cluster.load(tmp_path / "cluster.toml").members.keys() == {*grid.workers, "driver"}


def test_many_workers_that_leave_together_are_not_held_against_a_call(tmp_path):
    backend = Threads(9)
    with quiet(backend) as grid:
        future = grid.submit(held_until, tmp_path / "gate", 1)
        wait_for(future.running)
        del backend.workers[:6]
        wait_for(lambda: list(states(grid).values()).count("gone") == 6)
        (tmp_path / "gate").touch()
        assert future.result() == 1


@pytest.mark.long
def test_two_workers_go_on_when_the_third_has_left():
    backend = Threads(3)
    with quiet(backend, start_timeout=3) as grid:
        del backend.workers[0]
        wait_for(lambda: states(grid)["w0"] == "gone")
        assert grid.submit(abs, -2).result() == 2
        with pytest.raises(JobFailed, match=r"results differ \(w1; w2\)"):
            grid.run(lambda: current_worker().encode())


@pytest.mark.long
def test_too_few_workers_are_explained(caplog):
    with quiet(Threads(2), start_timeout=3) as grid, caplog.at_level(logging.WARNING):
        with pytest.raises(JobFailed, match=r"takes 3 workers .* has 2.*Add workers"):
            grid.submit(int).result()
        assert "Waiting up to 3 s" in caplog.text


def test_jobs_can_have_standbys_too(tmp_path):
    tally = Tally(tmp_path / "tally")
    with quiet(Threads(3), standby=True) as grid:
        job = grid.mapreduce(lambda n: [(tally.note(n), 1)], add, ["only"])
        assert grid.run(lambda: tally.note("run") or b"").certificate.outcome == "timeout"
    assert job.results == {None: 1}
    assert (len(tally.workers("only")), len(tally.workers("run"))) == (2, 2)


@pytest.mark.parametrize(("faulty", "liars"), [(0, []), (2, ["w0", "w1"])])
def test_faulty_sets_the_size_of_a_team(faulty, liars):
    with quiet(Threads(2 * faulty + 1), faulty=faulty) as grid:
        future = grid.submit(abs, grid.keep(on(liars, abs, int), -3))
        assert grid.submit(on(liars, abs, int), -3).result() == -3
        assert len(future.certificate().certified_producers) == faulty + 1


@pytest.mark.long
def test_the_workers_take_turns_at_standing_by():
    with quiet(Threads(3)) as grid:
        for _ in range(6):
            grid.submit(int).result()
        assert all(worker.ran for worker in grid.status())


@pytest.mark.long
def test_calls_that_hold_the_gil_are_not_taken_for_faults():
    def freeze(number):
        ctypes.PyDLL(None).sleep(7)
        return number

    with quiet(3, grace=10) as grid:
        futures = [grid.submit(freeze, number) for number in range(4)]
        assert [future.certificate().transfer for future in futures] == [
            f"task{number}" for number in range(1, 5)
        ]
        assert sum(worker.ran + worker.running for worker in grid.status()) == 8


@pytest.mark.long
def test_a_driver_that_was_frozen_for_long_replaces_the_nodes_that_held_nothing():
    with quiet(3, orphan_timeout=3) as grid:
        wait_for(lambda: [worker.state for worker in grid.status()] == ["idle"] * 3)
        ctypes.PyDLL(None).sleep(7)
        assert grid.submit(abs, -1).result() == 1
        assert set(grid.workers) >= {"w3", "w4"}


@pytest.mark.long
def test_a_kept_value_whose_only_holder_dies_is_said_to_be_lost():
    with quiet(1, faulty=0) as grid:
        kept = grid.keep(int)
        kept.certificate()
        os.kill(grid.submit(os.getpid).result(), signal.SIGKILL)
        with pytest.raises(JobFailed, match="is lost: all the workers that held it have left"):
            kept.fetch().result()


@pytest.mark.long
def test_a_call_that_kills_its_workers_fails_alone():
    def poisoned(number):
        return scenes.die() if number == 37 else number

    with quiet(3) as grid:
        results = grid.map(poisoned, range(30, 40), chunksize=10)
        others = [grid.submit(poisoned, number) for number in range(30)]
        assert [next(results) for _ in range(7)] == list(range(30, 37))
        with pytest.raises(JobFailed, match="killed by signal 9"):
            next(results)
        assert [future.result() for future in others] == list(range(30))


@pytest.mark.long
def test_two_deaths_in_one_team_do_not_lose_a_job():
    def mapper(n):
        if current_worker() in ("w0", "w1"):
            os._exit(1)
        yield 0, n

    with quiet(5) as grid:
        job = grid.mapreduce(mapper, add, range(12))
        assert job.results == {0: 66}
        assert grid.ledger().counted == len(job.certificates)
