"""Each way to fail ends in a message that names the cause, and loses nothing."""

import itertools
import os
import subprocess
from contextlib import suppress

import pytest

import nbart
from tests.lab import MIB, PATIENCE_S, need, until


def test_producers_that_compute_different_values_are_listed_and_the_output_is_untouched(lab):
    lab.output("c0").write_bytes(b"precious")
    handles = lab.play_all(*lab.producers)
    for name in lab.producers:
        handles[name] = lab.node(name).produce(lab.terms(), name.encode())
    with pytest.raises(nbart.TransferFailed, match="not deterministic") as raised:
        handles["c0"].result(PATIENCE_S)
    assert all(f"{name} signed manifest" in str(raised.value) for name in lab.producers)
    for name in ("observer", "p0"):
        with pytest.raises(nbart.TransferFailed, match="not deterministic"):
            handles[name].result(PATIENCE_S)
    assert handles["observer"].certificate().certified_producers == ()
    assert lab.output("c0").read_bytes() == b"precious"


def test_a_source_that_changes_stops_its_producer_before_it_earns_blame(lab):
    own_copy = lab.folder / "own.bin"
    own_copy.write_bytes(lab.value)
    node = lab.node("p0")
    handle = node.produce(lab.terms(), own_copy)
    until(lambda: "produced" in lab.events("p0"))
    with own_copy.open("r+b") as file:
        file.write(b"changed")
    os.utime(own_copy, (1, 1))
    handles = lab.play_all("p0")
    with pytest.raises(nbart.TransferFailed, match=r"own.bin changed while it was being produced"):
        handle.result(PATIENCE_S)
    with pytest.raises(nbart.UsageError, match="already signed another value"):
        node.produce(lab.terms(), own_copy).result(PATIENCE_S)
    node.produce(lab.terms(), lab.file)
    lab.check_complete(lab.finish(handles))


def test_other_terms_than_the_observers_stop_that_node_alone(lab):
    handles = lab.play_all("c0")
    node = lab.node("c0")
    with pytest.raises(nbart.TransferFailed, match=r"differ at .*: blocks is 2 there and 1 here"):
        lab.play("c0", lab.terms(blocks=1), node=node).result(PATIENCE_S)
    warning = "c0 has other terms: blocks is 1 there and 2 here"
    until(lambda: any(warning in handle.progress().warnings for handle in handles.values()))
    lab.play("c0", node=node)
    lab.check_complete(lab.finish(handles))


def test_a_node_that_the_observers_terms_leave_out_is_told_so(lab):
    lab.play("observer", lab.terms(consumers=["c0"], faulty_consumers=0))
    with pytest.raises(
        nbart.TransferFailed, match=r"consumers is \[c0\] there and \[c0, c1\] here"
    ):
        lab.play("c1").result(PATIENCE_S)


@pytest.mark.long
def test_a_consumer_that_comes_after_the_close_gets_the_certificate_and_the_cause(lab):
    observer = lab.node("observer")
    lab.play_all("c1", "observer")
    closing = lab.play("observer", node=observer, grace=0).result(PATIENCE_S)
    observer.close(wait=False)
    lab.node("observer")
    late = lab.play("c1")
    with pytest.raises(nbart.TransferFailed, match="closed before c1 had the value"):
        late.result(PATIENCE_S)
    assert late.certificate() == closing


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("room", "cause"), [(MIB // 2, "cannot write /"), (4096, "cannot write the log")]
)
def test_a_full_disk_is_named_and_the_transfer_resumes_once_there_is_room(make_lab, room, cause):
    can_mount = not subprocess.run(
        "unshare --mount true", shell=True, capture_output=True
    ).returncode
    need(can_mount, "root, to mount a small disk")
    lab = make_lab(1, 1, 0, 0, size=MIB)
    disk = lab.folder / "disk"
    disk.mkdir()
    handles = lab.play_all("c0")
    small = ["--output", disk / "copy"] if "log" not in cause else ["--state", disk]
    script = f"""
        mount -t tmpfs -o size={room} tmpfs '{disk}'
        "$@" >&2; test $? = 1 || exit 9
        mount -o remount,size=64m '{disk}' && "$@" && cp '{disk}'/copy '{lab.output("c0")}'
        test -f '{lab.output("c0")}'
    """
    process = lab.start("c0", *small, prefix=["unshare", "--mount", "sh", "-c", script, "sh"])
    lab.check_complete(process.finish())
    assert cause in process.stderr
    assert "No space left on device" in process.stderr
    lab.finish(handles)


def test_a_part_left_for_another_output_is_never_delivered_as_the_value(make_lab):
    lab = make_lab(2, 1, 0, 0)
    first, node = lab.folder / "first", lab.node("c0")
    first.write_bytes(b"precious")
    handles, abandoned = lab.play_all("c0", "p1"), node.consume(lab.terms(), first)
    until(lambda: "block_verified" in lab.events("c0"))
    abandoned.cancel()
    lab.check_complete(
        lab.finish(handles | {"p1": lab.play("p1"), "c0": lab.play("c0", node=node)})
    )
    with pytest.raises(nbart.AlreadyDelivered):
        node.consume(lab.terms(), first).result(PATIENCE_S)
    assert first.read_bytes() == b"precious"


@pytest.mark.parametrize("unpack", [False, True])
def test_an_owner_may_take_its_output_at_any_moment_of_a_later_run(make_lab, monkeypatch, unpack):
    lab = make_lab(1, 1, 0, 0)
    source, job, taken = (lab.folder / name for name in ("source", "job", "taken"))
    for folder in (source, job):
        folder.mkdir()
    (source / "part").write_text("value")
    node, output = lab.node("c0"), job / "output"
    lab.play("observer")
    lab.node("p0").produce(lab.terms(), source)
    node.consume(lab.terms(), output, unpack=unpack).certificate(PATIENCE_S)
    calls_left = 0

    def taking_first(call):
        def hooked(path, *args, **options):
            nonlocal calls_left
            if str(job) in str(path) and (calls_left := calls_left - 1) == 0:
                job.rename(taken)
            return call(path, *args, **options)

        return hooked

    for name in ("stat", "lstat", "open", "listdir"):
        monkeypatch.setattr(os, name, taking_first(getattr(os, name)))
    for moment in itertools.count(1):
        calls_left = moment
        again = node.consume(lab.terms(), output, unpack=unpack)
        assert again.certificate(PATIENCE_S).certified_consumers == ("c0",)
        with suppress(nbart.AlreadyDelivered):
            assert again.result(PATIENCE_S) == output
        if calls_left > 0:
            break
        taken.rename(job)
    assert moment > 5
    assert again.result(0) == output


def test_bounds_found_broken_after_the_delivery_still_reach_the_caller(make_lab):
    lab = make_lab(2, 1, 0, 0, blocks=1)
    lab.play_all("c0", "p1")
    node = lab.node("c0")
    assert node.consume(lab.terms()).result(PATIENCE_S) == lab.value
    lab.node("p1").produce(lab.terms(), b"another value")
    with pytest.raises(nbart.TransferFailed, match="Do not trust the value that was delivered"):
        node.close()
