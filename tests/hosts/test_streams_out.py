"""Standard output and error, pipes and devices, in every state that they come in."""

import json
import os

import pytest

import nbart
from nbart.cli import outputs
from tests.lab import need


@pytest.mark.long
def test_standard_output_gets_only_the_value_and_gets_it_once(trio):
    trio.offer()
    result = trio.shell("consume --output - --json")
    assert (result.returncode, result.stdout) == (0, trio.value)
    assert json.loads(result.stderr.splitlines()[-1])["certified_consumers"] == ["c0"]
    assert not trio.kept()
    again = trio.shell("consume --output -")
    assert (again.returncode, again.stdout) == (1, b"")
    assert "delivered only once" in again.stderr


def test_a_file_that_standard_output_appends_to_keeps_what_it_held(trio):
    trio.offer()
    trio.shell("echo earlier > all; ln -s /dev/stdout out; consume --output out >> all")
    assert (trio.folder / "all").read_bytes() == b"earlier\n" + trio.value


def test_python_refuses_to_replace_the_file_behind_a_descriptor(trio):
    with trio.output.open("ab") as file, pytest.raises(nbart.UsageError, match="it is a stream"):
        trio.consume(f"/dev/fd/{file.fileno()}")


@pytest.mark.long
def test_a_named_pipe_gets_the_value_when_its_reader_comes_after_the_close(trio):
    trio.offer()
    result = trio.shell("""
        mkfifo pipe; consume --output pipe >&2 &
        until grep -qs log_signed state/c0/t/consumer.jsonl; do sleep 0.05; done
        cat pipe; wait $!
    """)
    assert (result.returncode, result.stdout) == (0, trio.value)


@pytest.mark.long
def test_a_reader_that_leaves_early_costs_neither_the_value_nor_the_reward(trio):
    trio.offer()
    result = trio.shell("set -o pipefail; consume --output - | head -c 10")
    assert (result.returncode, result.stdout) == (1, trio.value[:10])
    assert "Broken pipe" in result.stderr
    trio.check_certified()
    again = trio.shell("consume --output -")
    assert (again.returncode, again.stdout) == (0, trio.value)


def test_a_closed_standard_output_is_refused_as_the_output(trio):
    result = trio.shell("consume --output /dev/stdout >&-")
    assert result.returncode == 2
    assert "cannot write to standard output" in result.stderr


@pytest.mark.mostly_long
@pytest.mark.parametrize("streams", [">/dev/full 2>&1", "<&- >&- 2>&-", "no reader", "not read"])
def test_no_state_of_standard_error_ends_a_transfer(trio, streams):
    need(os.path.exists("/dev/full"), "/dev/full")
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    os.write(writing, bytes(2**24))
    os.set_blocking(writing, True)
    if streams == "no reader":
        os.close(reading)
    trio.offer()
    redirection = {"no reader": f">&{writing} 2>&1", "not read": f"2>&{writing}"}
    command = f"consume --output c0.copy {redirection.get(streams, streams)}"
    assert trio.shell(command, pass_fds=[writing]).returncode == 0
    assert trio.output.read_bytes() == trio.value
    os.close(writing)
    if streams != "no reader":
        os.close(reading)


def test_results_that_a_full_disk_loses_are_a_failure(trio):
    need(os.path.exists("/dev/full"), "/dev/full")
    result = trio.shell("nbart status cluster.toml >/dev/full")
    assert result.returncode == 1
    assert result.stderr == "nbart: cannot write to standard output: No space left on device.\n"


def test_a_document_is_added_to_a_stream_and_replaces_a_file(tmp_path):
    path = tmp_path / "all"
    path.write_text("earlier\n")
    with path.open("a") as file:
        outputs.write_document(tmp_path / f"/dev/fd/{file.fileno()}", "later\n")
    assert path.read_text() == "earlier\nlater\n"
    outputs.write_document(path, "new\n")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("all", "new\n")]
