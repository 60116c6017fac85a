"""What the live page's server answers, and what it refuses."""

import http.client
import json
import socket
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from nbart.errors import UsageError
from nbart.grid.dashboard import server as limits
from nbart.grid.dashboard.dashboard import Dashboard, endpoint_of
from nbart.grid.dashboard.server import Server
from nbart.model.endpoint import Endpoint
from tests.grid.dashboard.looks import served, troubled

OWNERS = ["north", 'so"uth\\', "east", "west", "x\ny"]


@pytest.fixture(scope="module")
def serving():
    with served(troubled(5, OWNERS)) as both:
        yield both


@pytest.fixture
def server(serving):
    return serving[0]


def ask(server, path="/status.json", method="GET", **headers):
    with closing(http.client.HTTPConnection(*server.server_address, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def connect(server):
    return socket.create_connection(server.server_address, timeout=60)


def is_hung_up(connection):
    with suppress(ConnectionResetError):
        return connection.recv(1) == b""
    return True


def test_the_status_has_a_format_and_each_owners_standing(server):
    status = json.loads(ask(server)[1])
    assert status["format"] == 1
    assert [it["state"] for it in status["workers"]] == [
        "busy",
        "benched",
        "busy",
        "silent",
        "idle",
    ]
    liar = status["owners"][1]
    assert 0 < liar.pop("distrusted_seconds") < 20  # of 60, which began 40 to 52 s ago
    assert liar == {
        "name": OWNERS[1],
        "workers": ["w1"],
        "benched": True,
        "agreements": 0,
        "offences": 1,
        "outvoted": 1,
        "credit": 0,
    }
    assert (status["workers"][0]["task"], status["workers"][0]["task_seconds"]) == (
        "solve (task12)",
        40,
    )


def test_prometheus_reads_the_metrics_and_their_names_follow_its_rules(server):
    families = list(text_string_to_metric_families(ask(server, "/metrics")[1]))
    found = {(it.name, *it.labels.values()): it.value for f in families for it in f.samples}
    assert found["nbart_worker_replicas_outvoted_total", OWNERS[1], "w1"] == 1
    assert found["nbart_owner_benched", OWNERS[1]] == found["nbart_jobs", "stalled"] == 1
    assert (found["nbart_workers", "silent"], found["nbart_workers", "gone"]) == (1, 0)
    for family in families:
        assert family.documentation
        for name in {sample.name for sample in family.samples}:
            assert name.startswith("nbart_")
            assert name.endswith("_total") == (family.type == "counter")
            assert not name.endswith(("_count", "_sum", "_bucket"))


def test_an_answer_is_made_once_for_each_look(serving):
    _, site = serving
    first = site.answer("/metrics")
    assert site.answer("/metrics") is first
    site.look = replace(site.look, finished_calls=7)
    assert b"nbart_calls_finished_total 7.0" in site.answer("/metrics").body


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST:9000", "127.0.0.1:1", "[::1]:8790"])
def test_it_answers_to_loopback_on_any_port(server, host):
    assert ask(server, Host=host)[0] == 200


@pytest.mark.parametrize(
    "host",
    [
        *("example.org", "localhost.example.org", "127.0.0.1.example.org:80", "192.0.2.1", ""),
        *("example.org@localhost", "localhost/x", "localhost:x", "[::1"),
    ],
)
@pytest.mark.parametrize("path", ["/", "/metrics"])
def test_a_foreign_host_is_refused(server, host, path):
    status, text = ask(server, path, Host=host)
    assert (status, "north" in text) == (403, False)


def test_off_loopback_it_answers_to_numbers_and_to_its_machines_name(monkeypatch):
    monkeypatch.setattr(socket, "getfqdn", lambda: "driver.example.org")
    with closing(Server(Endpoint("127.0.0.1", 0))) as server:
        server.server_address = "0.0.0.0", 8790  # a test may not really listen there
        hosts = "192.0.2.1:8790", socket.gethostname(), "driver.example.org.", "example.org"
        assert [server.is_own(host) for host in hosts] == [True, True, True, False]


def test_it_can_only_be_read(server):
    assert [ask(server, method=it)[0] for it in ("POST", "PUT", "DELETE")] == [405] * 3
    assert ask(server, "/", "HEAD") == (200, "")
    assert [ask(server, path)[0] for path in ("/../cluster.toml", "/?x=1")] == [404, 200]


def test_idle_connections_are_bounded_and_keep_nobody_out(server, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTION_S", 600)
    with ExitStack() as stack:
        idle = [stack.enter_context(connect(server)) for _ in range(limits.MAX_CONNECTIONS + 2)]
        assert ask(server)[0] == 200
        assert all(map(is_hung_up, idle[:3]))


def test_a_slow_request_runs_out_of_time(server, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTION_S", 0.05)
    with connect(server) as slow:
        slow.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n")
        assert is_hung_up(slow)


def test_a_request_that_is_too_large_or_is_not_http_harms_nothing(server, capfd):
    with pytest.raises(ConnectionError):
        ask(server, Cookie="x" * limits.MAX_REQUEST_BYTES)
    with connect(server) as connection:
        connection.sendall(b"\xff\x00 what is this\r\n\r\n")
        assert b"400" in connection.makefile("rb").read()
    assert (ask(server)[0], capfd.readouterr().err) == (200, "")


def test_a_port_alone_is_on_loopback():
    assert endpoint_of(8790) == endpoint_of("8790") == ("127.0.0.1", 8790)
    assert (endpoint_of("*:80"), endpoint_of("[::1]:0")) == (("0.0.0.0", 80), ("::1", 0))


@pytest.mark.parametrize("where", [True, -1, 65536, 80.0, "", "localhost", ":80", "http://a:1"])
def test_what_is_no_port_gets_advice(where):
    with pytest.raises(UsageError, match="takes a port up to 65535"):
        Dashboard(where)
