"""Finding logs, and what they show side by side."""

import gzip
import os
import shutil

import pytest

from nbart.audit import audit
from nbart.cluster import cluster_text
from nbart.crypto.keys import SecretKey
from nbart.errors import UsageError
from nbart.model.shape import Shape
from tests.audit.runs import Site, lines_of, run


def test_the_timeline_has_each_nodes_states_in_order(tmp_path):
    timeline = Site(tmp_path, run(p1="silent")).audit().timeline
    states = {n: [m.state for m in timeline if m.node == n] for n in ("p0", "c0", "observer")}
    assert states == {
        "p0": ["encoding", "serving", "closed"],
        "c0": ["init", "gotHashes", "consumed", "reported", "closed"],
        "observer": ["gathering", "certifying", "closed"],
    }
    assert 30 < (timeline[-1].time - timeline[0].time).total_seconds() < 31


def test_the_result_says_who_vouched_for_whom(tmp_path):
    result = Site(tmp_path, run(p1="corrupt-block", c2="silent")).audit()
    assert result.vouches == {c: {"p0", "p2", "p3", "p4"} for c in ("c0", "c1")}
    assert result.bad_blocks == {"c0": {"p1"}, "c1": {"p1"}}


def test_two_consumers_logs_show_a_producer_that_signed_two_manifests(tmp_path):
    site = Site(tmp_path, run(p1="equivocate"))
    logs = [site.log(consumer) for consumer in ("c0", "c1", "c2")]
    assert [site.audit(log).findings for log in logs] == [(), (), ()]
    result = site.audit(*logs)
    assert [(f.kind, f.node) for f in result.findings] == [("two_manifests", "p1")]
    assert result.passed


def test_a_crashed_member_leaves_the_transfer_open_and_the_verdict_confirmed(tmp_path):
    result = Site(tmp_path, run(c2="crash")).audit()
    assert (result.log, result.confirmed, result.passed) == ("open", True, False)
    assert [log.node for log in result.logs if log.status == "open"] == ["c2"]


def test_a_members_log_alone_gives_the_verdict_unconfirmed(tmp_path):
    site = Site(tmp_path, run())
    result = site.audit(site.log("c0"))
    assert (result.log, result.confirmed) == ("complete", False)
    assert result.certificate == run().observer.certificate


def test_a_member_with_other_terms_is_told_apart_and_not_accused(tmp_path):
    site = Site(tmp_path, run())
    site.log("p0").write_bytes(b"".join(lines_of(run(shape=Shape.of(5, 3, 1, 1, 2)), "p0")[:2]))
    result = site.audit()
    assert (result.confirmed, result.findings) == (True, ())
    assert "blocks is 2 there and 4 here" in result.logs[0].reason


def test_a_log_under_other_keys_than_the_auditors_is_unverified(tmp_path):
    site = Site(tmp_path, run())
    key = run().roster.members["c1"].key
    site.cluster.write_text(site.cluster.read_text().replace(key, str(SecretKey.generate().public)))
    log = site.audit(site.log()).logs[0]
    assert (log.status, log.bad_line, "other keys" in log.reason) == ("unverified", None, True)


def test_a_cluster_file_must_name_an_observer(tmp_path):
    site = Site(tmp_path, run())
    site.cluster.write_text(cluster_text(run().roster.members.values(), {}))
    with pytest.raises(UsageError, match="whose verdicts to trust"):
        site.audit()
    with pytest.raises(UsageError, match="Did you mean observer"):
        site.audit(observers=["obsrver"])
    assert site.audit(observers="observer").passed


def test_other_files_and_links_in_a_folder_do_no_harm(tmp_path):
    site = Site(tmp_path, run())
    folder = site.log().parent
    (folder / "observer.progress").write_text("{}")
    (folder / "metrics.jsonl").write_text('{"event": "x"}\n')
    (folder / "up").symlink_to(site.state)
    (folder / "gone.jsonl").symlink_to("nowhere")
    os.mkfifo(folder / "pipe.jsonl")
    (site.state / "certificate.json").write_text("of some other program")
    shutil.move(site.state / "c0", tmp_path / "mounted")
    (site.state / "c0").symlink_to(tmp_path / "mounted")
    result = site.audit(site.state, site.log())
    assert (result.passed, len(result.logs)) == (True, 9)


def test_one_folder_may_hold_many_transfers_under_any_names(tmp_path):
    site = Site(tmp_path, run("t10"), run("t9"))
    (flat := tmp_path / "flat").mkdir()
    shutil.copy(site.log(transfer="t10"), flat / "a.jsonl")
    shutil.copy(site.log(transfer="t9"), flat / "b.jsonl")
    shutil.copy(site.certificate(transfer="t9"), flat)
    assert [(r.transfer, r.passed) for r in audit(site.cluster, flat)] == [
        ("t9", True),
        ("t10", True),
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b"hello\n", "no line of it names a transfer"),
        (b'{"event": "start", "level": "info"}\n', "no line of it names a transfer"),
        (bytes(range(256)) * 99, "no line of it names a transfer"),
        (b"\xff\xfe\x00\xd8", "no line of it names a transfer|it is empty"),
        (gzip.compress(b"a log", mtime=0), "it is compressed"),
    ],
    ids=["empty", "text", "another log", "binary", "half of UTF-16", "gzip"],
)
def test_a_file_that_is_no_log_gets_a_clear_message(tmp_path, content, cause):
    site = Site(tmp_path, run())
    with pytest.raises(UsageError, match=f"copy.jsonl is not an nbart log: ({cause})"):
        audit(site.cluster, site.loose(content))


def test_a_path_without_logs_gets_a_clear_message(tmp_path):
    site = Site(tmp_path, run("t1"), run("t2"))
    (tmp_path / "empty").mkdir()
    os.mkfifo(tmp_path / "pipe")
    for paths, message in [
        (tmp_path / "empty", "holds no nbart log"),
        (tmp_path / "typo", "cannot read .*typo: No such file"),
        (tmp_path / "pipe", "is a pipe"),
        (site.certificate(), "looks like a certificate"),
        ([], "no log was given"),
    ]:
        with pytest.raises(UsageError, match=message):
            audit(site.cluster, paths)
    with pytest.raises(UsageError, match="is for 't2', and no log of that was given"):
        audit(site.cluster, site.log(), certificates=site.certificate(transfer="t2"))


@pytest.mark.long
def test_several_processes_give_the_same_results_in_the_same_order(tmp_path):
    site = Site(tmp_path, *(run(f"t{k}", Shape.of(1, 1, 0, 0)) for k in range(105)))
    site.log(transfer="t77").write_text("")
    results = list(audit(site.cluster, site.state, processes=2))
    assert results == list(audit(site.cluster, site.state))
    assert [result.transfer for result in results if not result.passed] == ["t77"]
