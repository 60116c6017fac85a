"""A cache's folder, without a grid."""

import resource
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from nbart.errors import NewerFormat, UsageError
from nbart.grid.cache.store import Result, Store
from nbart.grid.checking import Checking, Trust


def value(store, key, faulty=1, **wanted):
    found = store.find(key, Checking(faulty, **wanted), lambda: store.path / "copy")
    return found and found.stored.content


def change(folder, statement):
    with closing(sqlite3.connect(folder / "results.db")) as db, db:
        db.execute(statement)


@pytest.mark.parametrize(
    "damage",
    [
        "faulty = 2",
        "raw = 1",
        "value = 'text'",
        "value = NULL",
        "key = x'62'",
        "rtol = 0.1",
        "unchecked = x'00'",
        "voter = 'a'",
    ],
)
def test_a_row_that_has_been_changed_serves_no_call(tmp_path, damage):
    with closing(Store(tmp_path, print)) as store:
        store.put([Result(b"a", b"right", False)], Checking(1))
        assert value(store, b"a") == b"right"
        change(tmp_path, f"UPDATE results SET {damage}")
        assert value(store, b"a") is value(store, b"b") is None
        store.put([Result(b"a", b"right", False)], Checking(1))
        assert value(store, b"a") == b"right"


def test_a_result_with_less_checking_does_not_replace_one_with_more(tmp_path):
    with closing(Store(tmp_path, print)) as store:
        store.put([Result(b"a", b"checked", False)], Checking(2))
        store.put([Result(b"a", b"unchecked", False)], Checking(0))
        assert value(store, b"a", 0) == value(store, b"a", 2) == b"checked"
        assert value(store, b"a", 3) is None


@pytest.mark.parametrize(
    ("had", "looser", "stricter"),
    [
        ({"rtol": 1e-6}, {"rtol": 1e-3}, {"rtol": 1e-9, "atol": 1.0}),
        ({"atol": 1e-6}, {"atol": 1e-6, "rtol": 0.1}, {"rtol": 0.1}),
        ({"check": 0.5}, {"check": 0.1}, {}),
    ],
)
def test_a_result_serves_only_calls_that_ask_for_no_more_checking(tmp_path, had, looser, stricter):
    with closing(Store(tmp_path, pytest.fail)) as store:
        store.put([Result(b"a", b"loose", False)], Checking(**had))
        assert value(store, b"a", **had) == value(store, b"a", **looser) == b"loose"
        assert value(store, b"a", **stricter) is None
        store.put([Result(b"a", b"strict", False)], Checking(**stricter))
        assert value(store, b"a", **stricter) == b"strict"
    assert Checking(**had).covers(Checking(**looser))
    assert not Checking(**had).covers(Checking(**stricter))


def test_only_the_results_that_rest_on_a_caught_voter_are_removed(tmp_path):
    (large := tmp_path / "value").write_bytes(b"large")
    with closing(Store(tmp_path, pytest.fail)) as store:
        store.put([Result(b"a", large, True)], Checking(), Trust("caught", "", 0))
        store.put([Result(b"b", b"other", False)], Checking(), trust := Trust("other", "key", 2))
        store.put([Result(b"c", b"checked", False)], Checking())
        assert store.remove_unchecked("caught") == 1
        assert [value(store, key) for key in (b"a", b"b", b"c")] == [None, b"other", b"checked"]
        assert store.find(b"b", Checking(), Path).trust == trust
    assert not list((tmp_path / "large").iterdir())


@pytest.mark.parametrize("start", [0, 4096])
def test_a_damaged_database_is_set_aside_and_begun_again(tmp_path, start):
    with closing(Store(tmp_path, print)) as store:
        store.put([Result(b"a", b"old", False)], Checking(1))
    data = (database := tmp_path / "results.db").read_bytes()
    database.write_bytes(data[:start].ljust(len(data), b"?"))
    with closing(Store(tmp_path, (said := []).append)) as store:
        assert value(store, b"a") is None
        store.put([Result(b"a", b"new", False)], Checking(1))
        assert value(store, b"a") == b"new"
    assert said == [f"{database} is damaged, so its results are computed again."]


def test_a_newer_format_and_another_programs_database_are_refused(tmp_path):
    Store(tmp_path, print).close()
    change(tmp_path, "PRAGMA user_version = 2")
    with pytest.raises(NewerFormat):
        Store(tmp_path, print)
    change(tmp_path, "PRAGMA application_id = 0")
    with pytest.raises(UsageError, match="another program's"):
        Store(tmp_path, print)


def test_several_may_make_and_fill_one_cache_at_once(tmp_path):
    def fill(number):
        with closing(Store(tmp_path, pytest.fail)) as store:
            for key in range(10):
                store.put(
                    [Result(bytes([key, it]), b"same", False) for it in (number, 9)], Checking(1)
                )

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(fill, range(4)))
    with closing(Store(tmp_path, pytest.fail)) as store:
        keys = [bytes([key, it]) for key in range(10) for it in (0, 1, 2, 3, 9)]
        assert {value(store, key) for key in keys} == {b"same"}


@contextmanager
def files_of_at_most(size_bytes):
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_disk_without_room_is_only_warned_of_and_loses_no_earlier_result(tmp_path):
    (large := tmp_path / "value").write_bytes(bytes(100_000))
    with closing(Store(tmp_path / "cache", (said := []).append)) as store:
        store.put([Result(b"a", b"old", False)], Checking(1))
        with files_of_at_most(1):
            store.put([Result(b"b", b"small", False), Result(b"c", large, True)], Checking(1))
            assert [value(store, key) for key in (b"a", b"b", b"c")] == [b"old", None, None]
            Store(tmp_path / "another", said.append).close()
        assert [it.startswith("cannot write in the cache") for it in said] == [True] * 3
        assert not list((store.path / "large").iterdir())
        store.put([Result(b"c", large, True)], Checking(1))
        assert value(store, b"c").read_bytes() == large.read_bytes()
