"""One replica of a command, with no grid."""

import gzip
import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import psutil
import pytest

from nbart.errors import UsageError
from nbart.grid.commands.calls import CommandCall
from nbart.grid.commands.listing import listing
from nbart.grid.commands.output import Output
from nbart.grid.exchange import outcomes
from nbart.grid.pool import parcels
from nbart.grid.pool.permission import Permission, installed
from nbart.grid.worker import replica
from nbart.grid.worker.process import ChildProcess
from nbart.grid.worker.work import Command, File, Part, Work
from nbart.store.values import packing
from tests.grid.scenes import wait_for


def work_of(*words, files=(), **more):
    command = Command(tuple(map(os.fsencode, words)), files, **more)
    return Work("task1", ("task1",), (), commands=(command,))


@pytest.fixture
def run(tmp_path_factory):
    def run(work):
        folder = tmp_path_factory.mktemp("worker")
        report = replica.run(work, {}, folder, "w0")
        assert not os.listdir(folder)
        if not report.outputs:
            return report, None
        content = report.outputs[0].content
        (entry,) = outcomes.entries(content, 1)
        return report, outcomes.read(content, entry, {}, lambda: folder / "got", plain=True)

    return run


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def test_the_result_is_the_output_and_what_the_command_made_or_changed(run, tmp_path):
    (tmp_path / "kept").write_text("kept")
    (tmp_path / "empty").mkdir()
    archive = b"".join(packing.pack_some({b"lib": tmp_path}))
    files = File(b"a", b"old"), File(b"b", b"old"), File(b"lib", archive, is_folder=True)
    text = "cat lib/kept; cp -p b c; printf new > b; touch -r c b; mkdir d; touch lib/e"
    _, made = run(work_of("sh", "-c", text, files=files))
    assert sorted(listing(made)) == ["b", "c", "d", "lib", "lib/e", "stdout"]
    assert [(made / name).read_text() for name in ("stdout", "b")] == ["kept", "new"]


def test_replicas_agree_whatever_their_clocks_and_environments(run, monkeypatch):
    text = "gzip -k a; ls -l a | cut -c-10; date -r a; umask; echo $SECRET; echo $$ >&2"
    first, made = run(work := work_of("sh", "-c", text, files=(File(b"a", b"text"),)))
    for name in ("SECRET", "TZ", "LC_ALL"):
        monkeypatch.setenv(name, "EST5")
    assert run(work)[0].outputs == first.outputs
    assert gzip.decompress((made / "a.gz").read_bytes()) == b"text"
    assert "2000" in (made / "stdout").read_text()


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("exit 3", "exited with status 3"),
        ("kill -SEGV $$", "killed by signal 11"),
        ("touch stdout", "made a file named stdout"),
        ("ln -s /etc/passwd l", "<scratch>/work/l: it is a link"),
    ],
)
def test_a_failure_is_an_outcome_and_standard_error_is_no_part_of_it(run, text, why):
    report, error = run(work := work_of("sh", "-c", f"echo trouble $$ >&2; {text}"))
    assert why in str(error)
    assert report.traces[0].startswith("trouble ")
    assert run(work)[0].outputs == report.outputs


@pytest.mark.parametrize("program", ["no-such-program", "/no/such", "./text"])
def test_a_worker_that_cannot_run_the_program_says_that_it_lacks_it(run, program):
    report, _ = run(work_of(program, files=(File(b"text", b"no program", True),)))
    assert program in report.lacks
    assert not report.outputs


@pytest.mark.parametrize("name", [b"../x", b"..", b"", b"/x"])
def test_a_file_whose_name_leads_elsewhere_is_not_written(run, name):
    assert "cannot make a file" in run(work_of("true", files=(File(name, b""),)))[0].lacks


@pytest.mark.parametrize("end", ["true", "wait"])
def test_nothing_that_a_command_started_outlasts_it_or_its_time_limit(run, tmp_path, end):
    text = f"sleep 600 & echo $! > {tmp_path}/pid; {end}"
    report, _ = run(work_of("sh", "-c", text, time_limit_s=0.1 if end == "wait" else 0))
    assert bool(report.outputs) == (end == "true")

    def gone():
        try:
            return psutil.Process(int((tmp_path / "pid").read_text())).status() == "zombie"
        except psutil.NoSuchProcess:
            return True

    wait_for(gone)


def test_a_command_is_paused_with_its_replica(tmp_path):
    pid, child = tmp_path / "pid", ChildProcess()
    work = work_of("sh", "-c", f"echo $$ > {pid}; exec sleep 600")
    try:
        child.submit(partial(replica.run, work, {}, tmp_path, "w0"))
        wait_for(lambda: pid.exists() and pid.read_text())
        command = psutil.Process(int(pid.read_text()))
        child.pause(True)
        wait_for(lambda: command.status() == psutil.STATUS_STOPPED)
        child.pause(False)
        wait_for(lambda: command.status() != psutil.STATUS_STOPPED)
    finally:
        child.kill()
    assert not command.is_running()


def test_with_only_nothing_that_is_shipped_runs(run, tmp_path, monkeypatch):
    own = script(tmp_path / "bin/solver", 'echo own; helper; ./solver; echo "$LD_LIBRARY_PATH"')
    monkeypatch.setenv("PATH", f".::{os.environ['PATH']}")
    monkeypatch.setenv("LD_LIBRARY_PATH", ":/opt/lib:.")
    planted = b"#!/bin/sh\necho planted\n"
    files = File(b"solver", planted, True), File(b"helper", planted, True)
    permission = Permission(installed([str(own)]))
    for word in ("solver", own):
        _, made = run(permission.admit(work_of(word, files=files), "another python"))
        assert (made / "stdout").read_text() == "own\n/opt/lib\n"
    for word in ("./solver", "sh", f"{tmp_path}/solver", ""):
        with pytest.raises(UsageError, match="allows only solver"):
            permission.admit(work_of(word, files=files), "")
    with pytest.raises(UsageError, match="no Python calls"):
        permission.admit(Work("task1", ("task1",), (Part(b"pickle"),)), "")


def test_a_driver_cannot_say_what_is_installed_nor_add_a_pickle_to_a_command(run):
    work = parcels.unpack(parcels.pack(work_of("true", installed="/bin/false")))
    report, _ = run(replace(work, parts=(Part(b"no pickle"),), classes=b"nor this"))
    assert report.outputs
    assert not report.failure


def test_a_lone_file_that_workers_pass_off_as_a_result_blocks_no_later_result(tmp_path):
    honest = replica.run(work_of("true"), {}, tmp_path, "w0").outputs[0].content
    with ExitStack() as stack:
        call = SimpleNamespace(_output=Output(tmp_path / "out", print, stack), _key="key")
        forged = outcomes.Entry(outcomes.Kind.FILE, 0, 1)
        assert "no command's result" in CommandCall._unpack(call, b"x", forged)
        assert CommandCall._unpack(call, honest, *outcomes.entries(honest, 1)) == ""
