"""A node's history stays good when its key changes, and a former key makes no new history."""

import json
import random
import re

import pytest

import nbart
from nbart.audit import audit, verify
from nbart.crypto.keys import SecretKey
from nbart.errors import CheckFailed, UsageError
from nbart.model.keyring import Keyring
from nbart.model.shape import Shape
from nbart.model.terms import Member, Roster, Terms
from nbart.sim.members import key_of, roster_of
from nbart.store.keyfiles import save_key
from nbart.store.register import Closed, Observing, Register
from tests.audit.runs import Site, run, save

NEW = key_of("a new key")


def change_key(site, node, new=NEW, former=True, more=""):
    old = key_of(node).public
    lines = [f'key = "{new.public}"' if new else "", f'former_keys = ["{old}"]' * former, more]
    entry = rf'(endpoint = .*\n)?key = "{old}"'
    site.cluster.write_text(re.sub(entry, "\n".join(lines), site.cluster.read_text()))


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).observe(run("t1"))


@pytest.mark.parametrize("node", ["p1", "c0", "observer"])
def test_a_key_that_is_merely_unknown_is_never_called_tampering(site, node):
    change_key(site, node, former=False)
    result = site.audit()
    assert ({log.status for log in result.logs}, result.findings) == ({"unverified"}, ())
    assert "former_keys" in site.ledger().skipped["t1"]
    with pytest.raises(CheckFailed, match=r"cannot be checked.*former_keys"):
        verify(site.cluster, site.certificate())


def test_members_that_changed_keys_or_left_keep_their_history(site):
    before = site.ledger()
    change_key(site, "p1")
    change_key(site, "c2", new=None)
    assert (site.audit().passed, site.ledger()) == (True, before)
    assert verify(site.cluster, site.certificate(), value=b"a value").closed
    cluster = nbart.Cluster.load(site.cluster)
    assert ("c2" in cluster.members, cluster.members["p1"].key) == (False, str(NEW.public))


def test_the_keys_of_a_transfer_are_found_among_those_of_many_members():
    terms, rng = roster_of(Shape.of(7, 40, 1, 1)).terms, random.Random(0)
    members = {m.name: m for m in (*terms.producers, *terms.consumers, terms.observer)}
    former = {name: [str(key_of(f"old {name}").public)] for name in members}
    keyring, consumers = Keyring(members, former), list(terms.consumers)
    for j in rng.sample(range(40), 40):  # one after another, as a large cluster would change them
        consumers[j] = Member(f"c{j}", None, former[f"c{j}"][0])
        roster = Roster(Terms("t", terms.producers, consumers, terms.observer, 1, 1))
        assert keyring.roster("t", roster.outline).keys == roster.keys
    every = [Member(name, None, keys[0]) for name, keys in former.items()]
    roster = Roster(Terms("t", every[:7], every[7:-1], every[-1], 1, 1))
    assert Keyring(members, former).roster("t", roster.outline).keys == roster.keys


def test_an_observers_former_key_counts_up_to_the_stated_ledger_and_no_further(site):
    save(run("t0", on="2020-01-01"), site.state)  # from before the register
    (site.folder / "last.json").write_text(json.dumps(site.ledger().document()))
    change_key(site, "observer", more='former_keys_until = "last.json"')
    site.observe(run("stolen"))
    save(run("stolen-old", on="2020-01-01"), site.state)
    site.loose(run("t1", c2="silent").observer.journal.lines).rename(site.state / "fork.jsonl")

    totals = site.ledger()

    assert [each.transfer for each in totals.transfers] == ["t0", "t1"]
    assert (sorted(totals.skipped), totals.findings) == (["stolen", "stolen-old"], ())
    assert verify(site.cluster, site.certificate()).closed
    with pytest.raises(CheckFailed, match="not in the ledger that former_keys_until names"):
        verify(site.cluster, site.certificate(transfer="stolen"))


def test_without_a_stated_ledger_a_former_key_counts_until_the_current_one_signs(site):
    change_key(site, "observer")
    assert "Give observer a former_keys_until" in site.ledger().skipped["t1"]
    site.observe(run("t2"), key=NEW).observe(run("stolen"))
    assert [each.transfer for each in site.ledger().transfers] == ["t1", "t2"]


def test_a_register_signed_with_an_unknown_key_is_not_believed(site):
    world = run("t2", p1="silent")
    save(world, site.state)
    register = Register(site.register.parent, "observer", SecretKey.generate())
    opening = Observing("t2", world.roster.digest, ("p1",), True)
    register.write([opening, Closed(world.observer.certificate, 7)])
    _, result = audit(site.cluster, site.state)
    assert (result.standby, result.registered, result.passed) == ((), False, False)
    assert site.ledger().checkpoint.registers[0].line == 2


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('former_keys = ["nbart1-public-abc"]', "former_keys: the key is cut short"),
        ("former_keys = [1]", "former_keys: each must be text"),
        (f'former_keys = ["{NEW.public}"]', "its key is also among its former_keys"),
        (f'former_keys = ["{key_of("p0").public}"]', "its former key is also p0's"),
        ("former_key = []", "Did you mean former_keys?"),
        ('former_keys_until = "x.json"', "and no former_keys"),
        (
            f'former_keys = ["{key_of("observer").public}"]\nformer_keys_until = "x.json"',
            "observer's former_keys_until: cannot read the ledger",
        ),
    ],
)
def test_a_mistake_in_former_keys_is_named(site, entry, cause):
    change_key(site, "observer", former=False, more=entry)
    with pytest.raises(UsageError, match=re.escape(cause)):
        site.audit()


def test_a_real_cluster_changes_two_keys_between_two_transfers(lab):
    lab.finish(lab.play_all())
    lab.stack.close()
    state = lab.folder / "state"
    first = nbart.audit.ledger(lab.path, state)
    (lab.folder / "last.json").write_text(json.dumps(first.document()))
    for name, more in (("p0", ""), ("observer", 'former_keys_until = "last.json"')):
        (path := lab.folder / "keys" / f"{name}.key_secret").unlink()
        save_key(path, new := SecretKey.generate())
        old = lab.keys[name].public
        lab.edit(f'"{old}"', f'"{new.public}"\nformer_keys = ["{old}"]\n{more}')
    lab.finish(lab.play_all(terms=lab.terms("t2")))
    lab.stack.close()

    results = audit(lab.path, state)

    assert [(r.passed, r.registered, r.value_bytes) for r in results] == [
        (True, True, len(lab.value))
    ] * 2
    assert nbart.audit.ledger(lab.path, state, after=first).rows == first.rows
