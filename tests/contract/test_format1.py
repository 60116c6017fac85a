"""What the first release stored and sent still opens, whole."""

import json
import re
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

import nbart
from nbart import audit
from nbart.cli.ports import reserved_ports
from nbart.wire import packets
from tests.lab import PATIENCE_S, run
from tests.wire.samples import ENVELOPES, PAYLOAD

FIXTURES = Path(__file__).parent / "format1"
VALUE = b"".join(b"%d\n" % number for number in range(1, 401))


@pytest.fixture
def restore(tmp_path):
    """Copy a stored cluster, move it to free ports, and give a way to start its nodes."""
    with ExitStack() as stack:

        def start(name):
            node = nbart.Cluster.load(tmp_path / "cluster.toml").node(name)
            stack.callback(node.close, wait=False)
            return node

        def copy(fixture):
            shutil.copytree(FIXTURES / fixture, tmp_path, dirs_exist_ok=True)
            path, ports = tmp_path / "cluster.toml", iter(stack.enter_context(reserved_ports(8)))
            path.write_text(re.sub(r':\d+"', lambda _: f':{next(ports)}"', path.read_text()))
            return nbart.Cluster.load(path), start

        yield copy


def test_finished_logs_and_certificates_still_pass_an_audit():
    cluster = nbart.Cluster.load(FIXTURES / "finished/cluster.toml")
    (result,) = audit.audit(cluster, FIXTURES / "finished/state")
    assert (result.log, len(result.logs), result.findings) == ("complete", 6, ())
    certificate = audit.verify(cluster, FIXTURES / "finished/state/c0/demo/certificate.json")
    assert certificate == result.certificate
    assert (certificate.certified_producers, certificate.certified_consumers) == (
        ("p0", "p2"),
        ("c0",),
    )
    assert certificate.withheld_producers == {"p1": nbart.Reason("bad_block", ("c0",))}
    assert certificate.withheld_consumers == {"c1": nbart.Reason("no_receipt")}


def test_a_finished_transfer_still_repeats_its_result(restore, tmp_path):
    cluster, start = restore("finished")
    terms = cluster.terms("demo")
    certificate = start("observer").observe(terms).result(PATIENCE_S)
    assert start("p0").produce(terms, VALUE).result(PATIENCE_S) == certificate
    assert start("c0").consume(terms, tmp_path / "out/c0").result(PATIENCE_S).read_bytes() == VALUE


def test_a_half_finished_transfer_still_resumes_with_the_blocks_that_it_had(restore, tmp_path):
    cluster, start = restore("half-finished")
    terms = cluster.terms("t")
    for name in ("p1", "p2"):
        start(name).produce(terms, VALUE)
    for name in ("c0", "c1"):
        output = start(name).consume(terms, tmp_path / f"{name}.copy").result(PATIENCE_S)
        assert output.read_bytes() == VALUE
    for name in ("p0", "p3", "p4"):
        start(name).produce(terms, VALUE)
    assert start("observer").observe(terms).result(PATIENCE_S).outcome == "complete"


def test_recorded_packets_still_mean_the_same():
    recorded = json.loads((FIXTURES / "packets.json").read_text())
    decoded = [packets.decode(bytes.fromhex(packet), PAYLOAD)[0] for packet in recorded.values()]
    assert decoded == ENVELOPES[: len(recorded)]


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("cluster.toml", "status cluster.toml"),
        ("keys/observer.key_secret", "observe cluster.toml --transfer demo"),
        ("state/observer/demo/observer.jsonl", "observe cluster.toml --transfer demo"),
        ("state/observer/demo/observer.jsonl", "audit cluster.toml state/observer"),
        ("state/c0/demo/certificate.json", "verify cluster.toml state/c0/demo/certificate.json"),
    ],
)
def test_a_file_of_a_newer_format_says_to_upgrade_and_is_left_alone(
    restore, tmp_path, file, command
):
    restore("finished")
    newer = re.sub(r"(format\W+)1", r"\g<1>2", (tmp_path / file).read_text())
    (tmp_path / file).write_text(newer)
    result = run(*command.split(), cwd=tmp_path)
    assert result.returncode == 2
    assert "Upgrade nbart" in result.stderr
    assert Path(file).name in result.stderr
    assert (tmp_path / file).read_text() == newer
