"""The observer's register as it is written, through crashes and restarts."""

import json
import os
import resource
import signal
from contextlib import contextmanager

import pytest

from nbart.errors import NewerFormat, TransferFailed, UsageError
from nbart.sim.members import key_of
from nbart.store import register
from nbart.store.register import BOOKMARK_LINES, Closed, Observing, Register, Stopped
from tests.audit.runs import lines_of, run


def start(folder):
    return Register(folder, "observer", key_of("observer"))


def opening(transfer, standby=(), new_log=True):
    return Observing(transfer, run(transfer).roster.digest, standby, new_log)


def closing(transfer):
    return Closed(run(transfer).observer.certificate, len(b"a value"))


def write_log(folder, transfer, lines=None):
    (folder / transfer).mkdir(exist_ok=True)
    (folder / transfer / "observer.jsonl").write_bytes(b"".join(lines_of(run(transfer))[:lines]))


def said(folder):
    lines = map(json.loads, (folder / ".register").read_text().splitlines())
    return [(line["event"], line["transfer"], *line["standby"]) for line in lines]


def test_a_node_that_never_observes_has_no_register(tmp_path):
    start(tmp_path).close()
    assert list(tmp_path.iterdir()) == []


def test_one_sync_serves_all_openings_and_closes_need_none(tmp_path, monkeypatch):
    writer, syncs = start(tmp_path), []
    writer.write([opening("t1")])
    monkeypatch.setattr(os, "fsync", syncs.append)
    writer.write([opening("t2", ("p4",)), opening("t3"), opening("t1", ("p2",), False)])
    write_log(tmp_path, "t1"), write_log(tmp_path, "t2")
    writer.write([closing("t2"), closing("t1"), Stopped("t1"), Stopped("t3")])
    assert len(syncs) == 1
    assert said(tmp_path)[3:] == [
        ("standby", "t1", "p2"),
        ("closed", "t2", "p4"),
        ("closed", "t1", "p2"),
        ("stopped", "t3"),
    ]


def test_a_closing_line_cut_at_any_byte_is_written_again_just_as_it_was(tmp_path):
    writer = start(tmp_path)
    writer.write([opening("t1", ("p4",)), opening("t1", ("p3",), False)])
    opened = writer.path.stat().st_size
    write_log(tmp_path, "t1")
    writer.write([closing("t1")])
    whole = writer.path.read_bytes()
    for cut in [*range(opened, len(whole), 23), len(whole) - 1, len(whole)]:
        for zeros in (b"", bytes(900)):
            writer.path.write_bytes(whole[:cut] + zeros)
            start(tmp_path)
            assert writer.path.read_bytes() == whole


def test_who_stood_by_outlives_a_crash_in_the_middle_of_the_close(tmp_path):
    start(tmp_path).write([opening("t1", ("p4",))])
    write_log(tmp_path, "t1", -1)
    start(tmp_path).close()
    writer = start(tmp_path)
    writer.write([opening("t1", None, False)])
    write_log(tmp_path, "t1")
    writer.write([closing("t1")])
    assert said(tmp_path) == [("opened", "t1", "p4"), ("closed", "t1", "p4")]


def test_a_finished_transfer_that_is_run_again_adds_no_line(tmp_path):
    write_log(tmp_path, "t1")
    writer = start(tmp_path)
    writer.write([opening("t1", None, False), closing("t1"), Stopped("t1")])
    assert not writer.path.exists()


def test_a_start_reads_only_the_last_lines_and_still_finds_an_old_open_transfer(
    tmp_path, monkeypatch
):
    writer, parsed, parse = start(tmp_path), [], register.parse
    writer.write([opening("t1", ("p4",))])
    for batch in range(30):
        names = [f"x{batch}-{k}" for k in range(50)]
        writer.write([*(Observing(n, bytes(32), (), True) for n in names), *map(Stopped, names)])
    write_log(tmp_path, "t1")
    before = writer.path.read_bytes()
    monkeypatch.setattr(register, "parse", lambda *line: parsed.append(1) or parse(*line))

    start(tmp_path)

    assert len(parsed) <= BOOKMARK_LINES + 1
    assert said(tmp_path)[-1] == ("closed", "t1", "p4")
    mended = writer.path.read_bytes()
    for bookmark in ("", '{"format": 2}', (tmp_path / ".register.bookmark").read_text()[:-9]):
        writer.path.write_bytes(before)
        (tmp_path / ".register.bookmark").write_text(bookmark)
        start(tmp_path)
        assert writer.path.read_bytes() == mended


@contextmanager
def files_limited_to(size):
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_what_a_full_disk_refused_goes_out_with_the_next_write(tmp_path):
    writer, second = start(tmp_path), opening("t2")
    writer.write([opening("t1")])
    with (
        pytest.raises(TransferFailed, match="cannot write the register"),
        files_limited_to(writer.path.stat().st_size + 50),
    ):
        writer.write([second])
    writer.write([opening("t3")])
    start(tmp_path)
    assert said(tmp_path)[:3] == [("opened", "t1"), ("opened", "t2"), ("opened", "t3")]


@pytest.mark.parametrize(
    ("old", "new", "error", "message"),
    [
        (b'"t2"', b'"t9"', UsageError, "damaged at line 2: its hash does not match"),
        (b'"format":1', b'"format":3', NewerFormat, "Upgrade nbart"),
    ],
)
def test_a_damaged_or_newer_register_is_left_alone(tmp_path, old, new, error, message):
    writer = start(tmp_path)
    writer.write([opening("t1"), opening("t2")])
    writer.path.write_bytes(changed := writer.path.read_bytes().replace(old, new))
    with pytest.raises(error, match=message):
        start(tmp_path)
    assert writer.path.read_bytes() == changed
