"""The socket, as a program in another language sees it."""

import json
import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import zmq

import nbart
from nbart.net.control import ControlClient
from nbart.service import address
from nbart.service.folder import LATEST_ROLES
from nbart.wire import control_pb2 as pb
from tests.lab import MIB, NBART, PATIENCE_S, Lab, need, run, until
from tests.service.services import Service, alone, listing, serve

NOBODY = 65534


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with ExitStack() as stack:
        yield serve(Lab(tmp_path_factory.mktemp("served"), stack), "p0")[0]


def terms(transfer):
    """The cluster's terms, overridden so that p0 plays every part."""
    roles = {"producers": ["p0"], "consumers": ["p0"], "observer": "p0", "blocks": 1}
    return {"transfer": transfer, **roles, "faulty_producers": 0, "faulty_consumers": 0}


def name(transfer, role=pb.ROLE_CONSUMER):
    return {"transfer": transfer, "role": role}


def transfer_through(service, transfer):
    service.ask(observe={"terms": terms(transfer)})
    service.ask(produce={"terms": terms(transfer), "data": b"value"})
    return service.ask(id="c", consume={"terms": terms(transfer)}, until=pb.UNTIL_ENDED)


def test_a_value_is_kept_for_a_repeated_request_until_it_is_released(service):
    answer = transfer_through(service, "kept")
    assert (answer.id, answer.standing.data) == ("c", b"value")
    assert answer.standing.verdict.certified_consumers == ["p0"]
    assert service.ask(id="c", consume={"terms": terms("kept")}) == answer
    said = run("status", service.lab.path).stdout
    assert "until a client releases it" in said
    assert "warning: the value is kept" not in said
    assert service.ask(release=name("kept")).standing.WhichOneof("value") is None
    assert listing(service, "kept") == []


def test_the_same_id_repeats_an_outcome_and_a_new_id_resumes(service):
    request = {"consume": {"terms": terms("again")}}
    assert not service.ask(id="1", **request).standing.ended
    stopped = service.ask(id="2", cancel=name("again")).standing
    assert stopped.end_error.kind == pb.Error.KIND_CANCELLED
    service.kill(node=True)
    assert service.ask(id="1", **request).standing == stopped
    assert not service.ask(id="3", **request).standing.ended
    assert not service.ask(id="2", cancel=name("again")).standing.ended


def test_a_wait_ends_with_the_progress_so_far(service):
    answer = service.ask(consume={"terms": terms("slow")}, until=2, wait_s=0)
    assert not answer.standing.done
    assert answer.standing.progress.waiting == "waiting for summaries from p0"


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (b"", "no action"),
        (b"\xff\xff\xff", "no Request"),
        (b"\x0b" * 100_000, "no Request"),
        (bytes(20 * MIB), "may have 4194304 bytes"),
        ({"version": 2, "status": {}}, "Upgrade nbart"),
        ({"id": "x" * 65, "status": {}}, "id may have 64 bytes"),
        ({"watch": name("../escape")}, "cannot name a transfer"),
        ({"watch": name("t", 0)}, "the role must be"),
        ({"watch": name("unknown")}, "never asked"),
        ({"produce": {"terms": terms("bad")}}, "no value"),
        ({"produce": {"terms": terms("bad"), "path": b"relative"}}, "absolute path"),
        ({"produce": {"terms": terms("bad"), "path": b"/dev/null"}}, "read it again"),
        ({"produce": {"terms": terms("bad"), "path": b"/a\0b"}}, "zero byte"),
        ({"consume": {"terms": {"transfer": "bad"}}}, "p0 is not a consumer"),
        ({"consume": {"terms": terms("bad"), "timeout_s": float("nan")}}, "timeout must be"),
        ({"observe": {"terms": terms("bad") | {"faulty_producers": 1}}}, "cannot tolerate"),
        ({"observe": {"terms": terms("bad") | {"producers": ["x"]}}}, "unknown node 'x'"),
        ({"observe": {"terms": terms("bad") | {"members": [{"name": "x"}]}}}, "key"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_gets_an_error_and_harms_nothing(service, request_, cause):
    pid = service.ask(status={"brief": True}).overview.pid
    if isinstance(request_, bytes):
        answer = service.ask(request_)
    else:
        answer = service.ask(**{"id": "mine"} | request_)
        assert answer.id == request_.get("id", "mine")
    assert answer.refused.kind == pb.Error.KIND_USAGE
    assert cause in answer.refused.message
    assert service.ask(status={"brief": True}).overview.pid == pid
    assert not [name for name in listing(service, "open") if name.startswith("bad.")]


def test_junk_frames_and_clients_that_never_read_do_no_harm(service):
    pid, junk = service.node.pid, random.Random(1)
    with socket.socket(socket.AF_UNIX) as raw, service.socket(zmq.DEALER) as dealer:
        raw.connect(service.endpoint.removeprefix("ipc://"))
        raw.sendall(junk.randbytes(1000))
        for count in range(1, 50):
            dealer.send_multipart([junk.randbytes(junk.randrange(400)) for _ in range(count)])
        for _ in range(1, 50):
            assert pb.Answer.FromString(dealer.recv_multipart()[-1]).HasField("refused")
        for _ in range(300):
            dealer.send(pb.Request(status={}).SerializeToString())
        assert transfer_through(service, "despite").standing.data == b"value"
    assert service.node.pid == pid


def connects_as(user, endpoint):
    if not (pid := os.fork()):
        try:
            os.setuid(user)
            socket.socket(socket.AF_UNIX).connect(endpoint.removeprefix("ipc://"))
            os._exit(0)
        except PermissionError:
            os._exit(13)
        finally:
            os._exit(1)
    return {0: True, 13: False}[os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])]


@pytest.mark.mostly_long
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("depth", [0, 8], ids=["short path", "very long path"])
def test_another_user_cannot_reach_the_socket(lab, depth):
    need(os.geteuid() == 0, "root, to become another user")
    top = Path(lab.stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
    top.chmod(0o777)
    mask = os.umask(0)
    try:
        service = Service(lab, "p0", "--state", top.joinpath(*["é" * 100] * depth)).ready()
    finally:
        os.umask(mask)
    assert connects_as(0, service.endpoint)
    assert not connects_as(NOBODY, service.endpoint)


@pytest.mark.long
def test_a_state_folder_with_a_very_long_path_works(lab):
    state = lab.folder.joinpath(*["long" * 50] * 10)
    service = Service(lab, "p0", "--state", state).ready()
    first, folder = service.endpoint, address.service_folder(state, "p0")
    assert (folder / "endpoint").read_text() == f"{first}\n"
    node = service.connect(state=state)
    consuming = node.consume(alone(lab, "t"))
    service.kill(node=True, parent=True)
    service.start()
    assert service.ready().endpoint == first
    node.observe(alone(lab, "t")), node.produce(alone(lab, "t"), lab.value)
    assert consuming.result(PATIENCE_S) == lab.value
    copy = lab.folder / "copy/p0/.service"
    copy.mkdir(parents=True)
    shutil.copy(folder / "endpoint", copy)
    assert address.find(copy) is None
    service.stop()
    assert not Path(first.removeprefix("ipc://")).parent.exists()


@pytest.mark.long
def test_status_shows_a_bounded_past_and_an_unread_log_holds_nothing_up(lab):
    command = [*NBART, "serve", lab.path, "--as", "p0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().startswith(b"p0 is ready at ipc://")
            node = nbart.Cluster.load(lab.path).connect("p0")
            lab.stack.callback(node.detach)
            node.observe(alone(lab, "first"))
            for number in range(2 * LATEST_ROLES + 10):
                node.produce(alone(lab, f"t{number}"), b"", timeout=0)
            until(lambda: len(os.listdir(lab.folder / "state/p0/.service/open")) == 1)
            rows = json.loads(run("status", lab.path, "--json").stdout)["transfers"]
            assert len(rows) == LATEST_ROLES + 1
            assert rows[0]["transfer"] == "first"
            rows = json.loads(run("status", lab.path, "--json", "--all").stdout)["transfers"]
            assert len(rows) == 2 * LATEST_ROLES + 11
            process.stderr.read1(MIB)
            process.send_signal(signal.SIGHUP)
            assert any(b'"lines_dropped": ' in line for line in process.stderr)
        finally:
            process.terminate()


def test_a_role_keeps_a_bounded_number_of_waiters(service):
    service.ask(consume={"terms": terms("crowded")})
    with service.socket(zmq.DEALER) as dealer:
        for number in range(257):
            request = pb.Request(id=str(number), watch=name("crowded"), until=pb.UNTIL_ENDED)
            dealer.send(request.SerializeToString())
        early = pb.Answer.FromString(dealer.recv())
        assert (early.id, early.standing.ended) == ("0", False)
        service.ask(cancel=name("crowded"))
        assert all(pb.Answer.FromString(dealer.recv()).standing.ended for _ in range(256))


@pytest.mark.timeout(PATIENCE_S)
def test_a_client_closes_although_its_connection_broke_with_requests_unsent():
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(f"{folder}/socket")
        listener.listen()
        client = ControlClient(listener.fileno())
        client.connect(f"ipc://{folder}/socket")
        client.send(b"never sent, for want of a handshake")
        listener.accept()[0].close()
        until(lambda: client.poll(0.01) and not client.connected)
        client.close()
