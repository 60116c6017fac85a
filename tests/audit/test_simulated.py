"""The audit agrees with the live machines, through the simulator's faults, losses and crashes."""

import pytest

from nbart.audit import Status, audit
from nbart.cluster import Cluster, cluster_text
from nbart.model.names import Role
from nbart.sim import run
from tests.audit import runs
from tests.audit.independent import Verifier

SEEDS = 400  # those that tests/sim runs
SEEDS_PER_TEST = 50


@pytest.mark.mostly_long
@pytest.mark.parametrize("first", range(0, SEEDS, SEEDS_PER_TEST))
def test_the_replayed_verdict_equals_the_live_one(tmp_path, first):
    for seed in range(first, first + SEEDS_PER_TEST):
        live = run(seed, logs=True)
        folder = tmp_path / str(seed)
        folder.mkdir()
        for (role, node), log in live.logs.items():
            (folder / f"{node}-{role}.jsonl").write_bytes(log)
        cluster = Cluster(folder, live.roster.members, {"observer": "observer"})

        [result] = audit(cluster, folder)

        assert result.confirmed, seed
        assert result.certificate == live.certificate, seed
        for log in result.logs:
            if (log.role, log.node) not in live.faulty:
                assert log.status is Status.COMPLETE, (seed, str(log))
        for finding in result.findings:
            assert finding.kind == "two_manifests", (seed, finding)
            assert (Role.PRODUCER, finding.node) in live.faulty, (seed, finding)
        keys = cluster_text(live.roster.members.values(), {})
        second = Verifier(keys, live.logs[live.roster.observer])
        assert second.statement(second.entries[-2]["certificate"]) == live.certificate.digest


def test_a_transfer_that_failed_has_a_complete_log_and_rewards_nobody(tmp_path):
    world = runs.run(p0="wrong-value", p1="wrong-value")
    site = runs.Site(tmp_path, world)
    result = site.audit(site.log())
    assert (result.log, result.certificate.outcome) == ("complete", "failed")
    assert result.certificate.certified_producers == ()
    assert len(Verifier(site.cluster.read_text(), site.log().read_bytes()).alarms) >= 2
    assert "failed" in {moment.state for moment in site.audit().timeline}
