"""The relay's sockets and formats, and its commands' refusals, without a pool."""

import io
import random
from contextlib import closing, suppress

import pytest
import zmq

from nbart.errors import Malformed, UsageError
from nbart.grid.agreeing import Tolerance
from nbart.grid.relay import answers, unanswered
from nbart.grid.relay.difference import difference
from nbart.net.pipeline.ends import Sink, Ventilator
from tests.grid.relay.pipeline import Endpoints
from tests.lab import PATIENCE_S, run, until

MESSAGES = [(b"",), (b"a", b"", b"\n\xff"), (b"", b"")]


def test_nothing_is_lost_when_a_ventilator_on_ipc_exits_before_the_relay_has_room(tmp_path):
    endpoint, sent = f"ipc://{tmp_path}/v", [(b"%100d" % number,) for number in range(300)]
    with closing(Ventilator(endpoint)) as ventilator:
        with zmq.Context() as context, context.socket(zmq.PUSH) as tasks:
            tasks.bind(endpoint)
            for frames in sent:
                tasks.send_multipart(frames)
        assert [until(ventilator.take) for _ in sent] == sent


def test_what_a_stalled_sink_has_not_got_is_known_when_the_relay_stops():
    with Endpoints() as endpoints, zmq.Context() as context, context.socket(zmq.PULL) as results:
        results.rcvhwm, results.rcvbuf, results.rcvtimeo = 1, 4096, 1000 * PATIENCE_S
        results.bind(endpoint := endpoints.new())
        count = gone = 0
        with closing(Sink(endpoint)) as sink:
            while sink.has_room or not sink.uncertain or results.poll(0) == 0:
                gone += sink.look()
                if sink.has_room:
                    sink.send((b"%1000d" % count,), count, 0)
                    count += 1
            uncertain, queued = sink.uncertain, sink.queued
        assert [*uncertain, *queued] == list(range(gone, count))
        assert len(uncertain) <= 9
        assert [int(results.recv()) for _ in range(gone)] == list(range(gone))


def test_any_bytes_are_either_answers_or_refused():
    file, rng, refused = io.BytesIO(), random.Random(1), 0
    for frames in MESSAGES:
        answers.write(file, frames)
    answers.check(file, 3)
    assert [answers.read(file) for _ in MESSAGES] == MESSAGES
    for _ in range(2000):
        data = bytearray(file.getvalue())
        data[rng.randrange(len(data))] = rng.choice([0, 1, 255])
        damaged, refused = io.BytesIO(data[: rng.choice([None, -1])]), refused + 1
        with suppress(Malformed):
            answers.check(damaged, 3)
            again, refused = io.BytesIO(), refused - 1
            for _ in MESSAGES:
                answers.write(again, answers.read(damaged))
            assert again.getvalue() == damaged.getvalue()
    assert 1000 < refused < 2000


@pytest.mark.parametrize(
    ("lies", "text"),
    [
        ([(b"2",), (b"re", b"3")], "the answer to message 7: b'1' on w0, b'2' on w1"),
        ([(b"1",), (b"re", b"4")], "the answer to message 9, frame 2: b'3' on w0, b'4' on w1"),
        ([(b"1",), (b"3",)], "the answer to message 9: 2 frames on w0, 1 on w1"),
        ([(b"1",)], "what w1 gave is not one answer for each message"),
    ],
)
def test_a_dispute_names_the_message_and_the_frame_that_differ(lies, text):
    sides = io.BytesIO(), io.BytesIO()
    for file, given in zip(sides, ([(b"1",), (b"re", b"3")], lies), strict=True):
        for frames in given:
            answers.write(file, frames)
    how = 1, ("w0", "w1"), True, Tolerance()
    found = difference(
        [7, 9], *(it.getvalue() for it in sides), *how, raw=(True, True), outvoted=True
    )
    assert found.text.startswith(text)


def test_kept_messages_are_written_and_read_in_version_1_of_their_format(tmp_path):
    file = unanswered.Unanswered(tmp_path)
    for frames in MESSAGES:
        file.add([unanswered.line_for(frames, "why")])
    assert file.path.read_text() == (
        '{"format": "nbart-messages", "version": 1}\n'
        '{"why": "why", "frames": [""]}\n'
        '{"why": "why", "frames": ["YQ==", "", "Cv8="]}\n'
        '{"why": "why", "frames": ["", ""]}\n'
    )
    assert list(unanswered.read(file.path)) == MESSAGES


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("hello\n", "is not a file in which"),
        ('{"format": "nbart-messages", "version": 2}\n', "Upgrade nbart"),
        (unanswered.HEADING + '{"frames": ["YQ=="]}\n{"frames": ["Y', "line 3 of"),
        (unanswered.HEADING + '{"frames": []}\n', "line 2 of"),
    ],
)
def test_a_file_that_cannot_be_sent_again_is_refused_with_its_fault(tmp_path, text, complaint):
    (path := tmp_path / "kept").write_text(text)
    with pytest.raises(UsageError, match=complaint):
        list(unanswered.read(path))


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("work --home h --feed ipc://a", "go together"),
        ("work --home h --feed ipc://a --collect ipc://b --slots 2", "one `nbart work` for each"),
        ("relay pool --pull ipc://a --push 5558", "is not like tcp://"),
        ("relay pool --pull ipc://a --push tcp://*:5558", "Only a socket that binds"),
        ("relay pool --pull ipc://a --push ipc://b --time-limit 0", "above 0"),
    ],
)
def test_bad_usage_is_refused_with_its_cause(tmp_path, monkeypatch, words, complaint):
    monkeypatch.chdir(tmp_path)
    result = run(*words.split())
    assert (result.returncode, complaint in result.stderr) == (2, True), result.stderr
