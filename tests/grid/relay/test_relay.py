"""Pipelines through `nbart relay`, on one real pool."""

import json
import os
import random
import signal
import sys
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import zmq

from nbart.grid import JobFailed
from nbart.grid.relay import unanswered
from tests.grid.credit import books
from tests.grid.pool.lab import Pool
from tests.grid.relay.pipeline import Endpoints, Pipeline, WorkerProgram, answer_to, honest
from tests.lab import MIB, PATIENCE_S, Process, until
from tests.service.test_examples import ROOT, node_modules

EXAMPLE = ROOT / "examples/pipeline"


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    """Three owners with --feed. The third has its sockets on ipc."""
    folder = tmp_path_factory.mktemp("relay")
    with Endpoints() as endpoints, Pool(folder) as pool:
        pool.ends = [(endpoints.new(), endpoints.new()) for _ in range(2)]
        pool.ends.append((f"ipc://{folder}/feed", f"ipc://{folder}/collect"))
        for owner, (feed, collect) in zip("abc", pool.ends, strict=True):
            pool.add(owner, "--feed", feed, "--collect", collect)
        yield pool


@pytest.fixture
def pipeline(pool, tmp_path):
    with Pipeline(pool.path, tmp_path) as made:
        yield made


@pytest.fixture
def connect(pool):
    """Starts a worker program for each owner, if it is given a behaviour for that one."""
    with ExitStack() as stack:

        def connect(*behaviours, **options):
            pairs = zip(pool.ends, behaviours, strict=False)
            programs = (WorkerProgram(*ends, behave, **options) for ends, behave in pairs if behave)
            return [stack.enter_context(closing(it)) for it in programs]

        yield connect


def numbered(count, size=0):
    return [(b"%*d" % (size, number),) for number in range(count)]


def right(messages):
    return sorted(map(answer_to, messages))


def kept_in(totals):
    return sorted(unanswered.read(Path(totals["file"])))


def lie(frames, send):
    send([b"lie"])


def test_the_example_has_wrong_answers_when_plain_and_none_when_checked(pool, tmp_path):
    environment = os.environ | {"NODE_PATH": str(node_modules())}
    with Endpoints() as stack:

        def start(name, *command):
            stack.callback((it := Process(command, tmp_path / name, env=environment)).kill)
            return it

        def workers(all_ends):
            for ends, flags in zip(all_ends, [["faulty"], [], []], strict=True):
                yield start(f"worker{len(flags)}", "node", EXAMPLE / "worker.js", *ends, *flags)

        def run():
            sink = start("sink", sys.executable, EXAMPLE / "sink.py", push, 500)
            start("ventilator", sys.executable, EXAMPLE / "ventilator.py", pull, 500)
            assert sink.popen.wait(PATIENCE_S) == 0
            return (tmp_path / "sink.out").read_text()

        pull, push = stack.new(), stack.new()
        # PUSH deals to whoever has connected, so the faulty worker is sure of a share only alone.
        plain = next(workers([(pull, push)] * 3))
        assert run() == "500 numbers, 500 wrong\n"
        plain.kill()

        list(workers(pool.ends))
        words = ["relay", pool.path, "--pull", pull, "--push", push, "--json"]
        relay = start("relay", sys.executable, "-m", "nbart", *words)
        assert run() == "500 numbers, 0 wrong\n"
        relay.popen.send_signal(signal.SIGINT)
        assert relay.finish() == {"answered": 500, "kept": 0, "file": None}


@pytest.mark.long
def test_each_answer_arrives_once_with_its_frames_though_programs_and_sink_start_late(
    pool, pipeline, connect
):
    earlier = len(books.recorded(pool.path)) if (pool.path / "state").exists() else 0
    large = random.Random(1).randbytes(9 * MIB)
    messages = [*numbered(300), (b"",), (b"",), (b"", b"a", b"", b""), (b"x", large, b"")]
    pipeline.start()
    pipeline.send(messages)
    pipeline.wait_until_it_says("no program is connected")
    programs = connect(honest, lie)
    until(lambda: max(map(programs[1].seen.count, messages)) > 2)  # these two alone settle nothing
    programs += connect(None, None, honest)
    until(lambda: programs[2].seen)
    pipeline.open_sink()
    assert pipeline.receive(len(messages)) == right(messages)
    assert pipeline.stop() == {"answered": len(messages), "kept": 0, "file": None}
    assert not pipeline.sink.poll(0)
    assert [it.most_at_once for it in programs] == [1, 1, 1]
    assert pipeline.relay.stderr.count("was outvoted") >= 1
    assert "\\x00\\x00" not in pipeline.relay.stderr  # the lengths before each answer's frames
    assert list(books.totals(books.recorded(pool.path)[earlier:]).values()) == [len(messages)] * 2


@pytest.mark.long
def test_messages_without_an_answer_are_reported_kept_and_can_be_sent_again(pipeline, connect):
    def behave(frames, send):
        if frames == (b"fatal",):
            raise SystemExit
        if frames == (b"hangs",):
            threading.Event().wait(5)  # its work, which is longer than the limit
        if frames == (b"huge",):
            return send([bytes(8 * MIB)])
        send([os.urandom(8)]) if frames == (b"random",) else honest(frames, send)

    programs = connect(behave, behave, behave, restarts=True)
    bad = [(b"fatal",), (b"hangs",), (b"huge",), (b"random",), (bytes(MIB + 1),)]
    pipeline.open_sink()
    pipeline.start("--time-limit", 1.5, "--max-size", "1MiB")
    pipeline.send([*numbered(30), *bad])
    assert pipeline.receive(30) == right(numbered(30))
    until(lambda: pipeline.relay.stderr.count("has no answer, and is kept in") == len(bad))
    totals = pipeline.stop(code=1)
    assert (totals["answered"], kept_in(totals)) == (30, sorted(bad))
    for cause in ("has died", "time limit", "too many", "differ", "--max-size"):
        assert cause in Path(totals["file"]).read_text()

    for program in programs:
        program.behave = honest
    pipeline.start("--resend", totals["file"], pull=False)
    assert pipeline.receive(len(bad)) == right(bad)
    assert pipeline.relay.finish() == {"answered": len(bad), "kept": 0, "file": None}
    assert not os.path.exists(totals["file"])


@pytest.mark.long
def test_an_answer_that_is_too_large_makes_no_message_earn_twice(pool, pipeline, connect):
    def behave(frames, send):
        send([bytes(1001)]) if frames == (b"big",) else honest(frames, send)

    earlier = len(books.recorded(pool.path)) if (pool.path / "state").exists() else 0
    connect(behave, behave, behave)
    messages = numbered(200)
    pipeline.open_sink()
    pipeline.start("--max-size", 1000)
    pipeline.send([*messages[:100], (b"big",), *messages[100:]])
    assert pipeline.receive(len(messages)) == right(messages)
    pipeline.wait_until_it_says("the agreed answer has 1,001 bytes, which is over --max-size")
    assert kept_in(pipeline.stop(code=1)) == [(b"big",)]
    assert sum(it.earned.calls for it in books.recorded(pool.path)[earlier:]) == len(messages) + 1


@pytest.mark.long
def test_a_program_that_hangs_for_good_holds_nothing_up(pipeline, connect):
    gate = threading.Event()
    try:
        hung, *_ = connect(lambda *_: gate.wait(), honest, honest)
        pipeline.open_sink()
        pipeline.start()
        while not hung.seen:  # its owner may have been benched for an earlier test's lies
            pipeline.send(numbered(50))
            assert pipeline.receive(50) == right(numbered(50))
        assert pipeline.stop()["kept"] == 0
        assert len(hung.seen) == 1
    finally:
        gate.set()


@pytest.mark.long
def test_a_sink_that_is_away_holds_the_ventilator_back_and_ctrl_c_keeps_all(pipeline, connect):
    programs = connect(honest, honest, honest)
    messages = []
    pipeline.start()
    until(lambda: pipeline.ventilator.poll(0, zmq.POLLOUT))
    for frames in numbered(2000, size=50_000):
        if not pipeline.ventilator.poll(1000, zmq.POLLOUT):
            break
        pipeline.send([frames])
        messages.append(frames)
    assert len(messages) < 1000
    until(lambda: any(it.seen for it in programs))
    pipeline.relay.popen.send_signal(signal.SIGINT)
    pipeline.wait_until_it_says("finishes what it has taken")
    totals = pipeline.stop(code=1)
    assert (totals["answered"], kept_in(totals)) == (0, sorted(messages))
    assert json.loads(Path(totals["file"]).read_text().splitlines()[1])["why"].endswith("stopped")


@pytest.mark.long
def test_ctrl_c_finishes_the_messages_that_are_under_way(pipeline, connect):
    gate = threading.Event()
    programs = connect(*[lambda *it: (gate.wait(PATIENCE_S), honest(*it))] * 3)
    pipeline.open_sink()
    pipeline.start()
    pipeline.send(numbered(1))
    until(lambda: any(it.seen for it in programs))
    pipeline.relay.popen.send_signal(signal.SIGINT)
    pipeline.wait_until_it_says("finishes what it has taken")
    gate.set()
    assert pipeline.receive(1) == right(numbered(1))
    assert pipeline.relay.finish() == {"answered": 1, "kept": 0, "file": None}


@pytest.mark.long
def test_a_worker_with_feed_says_so_and_unpickles_nothing(pool, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    with pool.grid(present=3) as grid, pytest.raises(JobFailed, match="only a pipeline's messages"):
        grid.submit(print, Trap()).result()
    assert not (tmp_path / "unpickled").exists()
    assert "runs nothing else, and unpickles nothing" in pool.workers[0].said


@pytest.mark.long
def test_a_worker_without_feed_declines_messages(tmp_path):
    with Pool(tmp_path) as pool, Pipeline(pool.path, tmp_path) as pipeline:
        pool.add("a")
        pipeline.start("--faulty", 0)
        pipeline.send(numbered(1))
        pipeline.wait_until_it_says("has not connected a pipeline's worker with --feed")
