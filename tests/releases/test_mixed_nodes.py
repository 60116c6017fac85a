"""Transfers in which some nodes are an earlier release's commands, and the others are today's."""

import pytest

from tests.lab import MIB, PATIENCE_S, run, until
from tests.releases.conftest import earlier
from tests.service.services import serve

SMALL, LARGE = 100, 9 * MIB + 1
PRODUCERS, CONSUMERS = ["p0", "p1", "p2"], ["c0", "c1"]
long = pytest.mark.long


def start_old(lab, release, name, grace="inf", **options):
    extra = ["--grace", grace] if name == "observer" else []
    return lab.start(name, *extra, prefix=release.prefix, **options)


def one_verdict(lab, handles, processes):
    verdict = lab.finish(handles)
    for process in processes:
        printed = process.finish()
        assert printed == {key: verdict[key] for key in printed}
    for name in lab.consumers:
        assert lab.output(name).read_bytes() == lab.value
    return verdict


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("old", "size"),
    [
        (["p0", "c0"], LARGE),
        (["p1", "c1", "observer"], SMALL),
        *(
            pytest.param(role, size, marks=long)
            for role in (PRODUCERS, CONSUMERS, ["observer"], PRODUCERS + CONSUMERS)
            for size in (SMALL, LARGE)
        ),
    ],
    ids=str,
)
def test_a_mixed_transfer_is_complete_and_passes_the_audit(make_lab, release, old, size):
    lab = make_lab(size=size)
    processes = [start_old(lab, release, name) for name in old]
    lab.check_complete(one_verdict(lab, lab.play_all(*old), processes))
    audit = run("audit", lab.path, lab.folder / "state")
    assert audit.returncode == 0, audit.stdout + audit.stderr


@pytest.mark.long
@pytest.mark.parametrize(
    "old", [["p1", "c0"], pytest.param(["p0", "c1", "observer"], marks=long)], ids=str
)
def test_a_liar_of_either_release_is_outvoted_and_proven(lab, release, old):
    lie = lab.folder / "lie.bin"
    lie.write_bytes(lab.value[::-1])
    if "p1" in old:
        start_old(lab, release, "p1", file=lie)
    else:
        lab.node("p1").produce(lab.terms(), lie)
    # The others wait for the lie, so that the close cannot come before its proof.
    consumers = {name: lab.play(name) for name in CONSUMERS if name not in old}
    until(lambda: all("summary_received" in lab.events(name) for name in consumers))
    processes = [start_old(lab, release, name, "4") for name in old if name != "p1"]
    until(lambda: all(lab.events(name) for name in old))
    handles = consumers | lab.play_all("p1", *old, *consumers, grace=4)
    verdict = one_verdict(lab, handles, processes)
    assert (verdict["certified_producers"], verdict["certified_consumers"]) == (
        ["p0", "p2"],
        CONSUMERS,
    )
    assert "signed another manifest" in verdict["withheld_producers"]["p1"]


@pytest.mark.long
def test_old_members_accept_a_close_that_does_not_wait_for_a_standby(lab, release):
    old = ["p0", "c0"]
    processes = [start_old(lab, release, name) for name in old]
    observer = lab.node("observer").observe(lab.terms(), grace=10 * PATIENCE_S, standby=["p2"])
    handles = lab.play_all(*old, "p2", "observer") | {"observer": observer}
    verdict = one_verdict(lab, handles, processes)
    assert (verdict["outcome"], verdict["certified_producers"]) == ("timeout", ["p0", "p1"])
    assert verdict["certified_consumers"] == CONSUMERS


@pytest.mark.mostly_long
@pytest.mark.parametrize("old", ["p0", "c0"])
@pytest.mark.parametrize("hidden", ["p0", pytest.param("c0", marks=long)])
def test_one_connection_serves_both_ways_whichever_release_dials(make_lab, release, old, hidden):
    lab = make_lab(1, 1, 0, 0, size=3 * MIB)
    lab.move(hidden, None)
    process = start_old(lab, release, old)
    lab.check_complete(one_verdict(lab, lab.play_all(old), [process]))


@long
def test_release_2s_commands_are_served_by_todays_services(lab):
    old = ["p0", "c0", "observer"]
    services = serve(lab, *old)
    processes = [start_old(lab, earlier(2), name) for name in old]
    lab.check_complete(one_verdict(lab, lab.play_all(*old), processes))
    assert all(service.parent.poll() is None for service in services)


@long
def test_old_members_end_when_a_transfer_is_abandoned(lab, release):
    processes = [start_old(lab, release, name) for name in ("p0", "c0")]
    until(lambda: lab.events("p0") and lab.events("c0"))
    lab.node("observer").observe(lab.terms(), abandon=True)
    for process in processes:
        verdict = process.finish(1)
        assert (verdict["closed"], verdict["certified_producers"]) == (True, [])
