"""Whatever a member hands in, and wherever it lands, every ledger of a chain counts the same."""

import random
import shutil

import pytest

from nbart.audit import audit
from nbart.crypto.keys import SecretKey
from nbart.model.shape import Shape
from nbart.sim.members import key_of
from nbart.store import write_ahead_records as records
from nbart.store.chain import EMPTY
from nbart.store.register import Observing, Register
from nbart.store.register_lines import Event, Line, parse, spell
from nbart.store.write_ahead_records import REMOVED, WHOLE, Piece
from tests.audit.runs import Site, lines_of, run, save
from tests.audit.test_fairness import put

SMALL = Shape.of(1, 1, 0, 0)
OLD, FEB, MAR, APR = WORLDS = [
    run(name, SMALL, on=f"2026-0{k + 1}-28T23:00")
    for k, name in enumerate(["old", "feb", "mar", "apr"])
]
PLACES = ["inbox", "inbox/p0", "inbox/from-p0/observer"]


@pytest.fixture
def site(tmp_path):
    """`old` is from before the register, and a power cut has taken the closing line of `apr`."""
    site = Site(tmp_path, OLD).observe(FEB, MAR)
    writer = Register(site.register.parent, "observer", key_of("observer"))
    writer.write([Observing("apr", APR.roster.digest, (), True)])
    save(APR, site.state)
    put(tmp_path / "inbox/producer.jsonl", b"".join(lines_of(FEB, "p0")))
    return site


def chain(site, *handed_in):
    """What a first ledger counts, and the two after it. The member is there for the first two."""
    own = site.register.parent
    first = site.ledger(*handed_in, own, since="2026-01", until="2026-02")
    second = site.ledger(own, *handed_in, after=first)
    ledgers = first, second, site.ledger(own, after=second)
    return [[each.transfer for each in totals.transfers] for totals in ledgers], first.findings


HONEST = [["old", "feb"], ["mar", "apr"], []]


def extended(start, lines, key):
    head = EMPTY
    for data in start.splitlines():
        head = parse(data, head)[1]
    for line in lines:
        data, head = spell(line.signed(head, key), head)
        start += data
    return start


def closings(time, named=None):
    for world in WORLDS:
        name, digest = named or world.roster.transfer, world.observer.certificate.digest
        opened = Line(time, Event.OPENED, "observer", name, world.roster.digest, ())
        yield from (opened, opened._replace(event=Event.CLOSED, certificate=digest))


def ahead(*pieces):
    return records.HEADING + records.record_of(pieces)


PAST, FUTURE, KEY = "2001-01-01T00:00:00.000000Z", "2999-01-01T00:00:00.000000Z", key_of("p0")
LOG = b"".join(lines_of(FEB))
FILES = {
    "closings in the past": (".register", lambda _: extended(b"", closings(PAST), KEY)),
    "closings in the future": (".register", lambda _: extended(b"", closings(FUTURE), KEY)),
    "under another name": (".register", lambda _: extended(b"", closings(PAST, "x"), KEY)),
    "closings added": (".register", lambda real: extended(real, closings(PAST), KEY)),
    "a bad line added": (".register", lambda real: real + b"{}\n"),
    "a log with a line added": ("feb/observer.jsonl", lambda _: LOG + b"{}\n"),
    "a log cut short": ("feb/observer.jsonl", lambda _: LOG[:-200]),
    "a log removed ahead": (
        ".write-ahead/0",
        lambda _: ahead(Piece("feb/observer.jsonl", REMOVED, b"")),
    ),
    "a log changed ahead": (
        ".write-ahead/0",
        lambda _: ahead(Piece("feb/observer.jsonl", 0, LOG.replace(b"2026", b"2001"))),
    ),
    "no write-ahead file": (".write-ahead/0", lambda _: b"something else"),
    "a newer write-ahead file": (".write-ahead/0", lambda _: b"nbart write-ahead 2\n"),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("name", "forge"), FILES.values(), ids=FILES)
def test_a_forged_file_changes_no_ledger_and_is_a_finding(site, place, name, forge):
    put(site.folder / place / name, forge(site.register.read_bytes()))
    counted, findings = chain(site, site.folder / "inbox")
    assert counted == HONEST
    assert any(place in finding.text for finding in findings)
    assert {finding.node for finding in findings} == {None}


@pytest.mark.parametrize("seed", range(20))
def test_nor_does_any_register_that_looks_just_like_the_observers_own(site, seed):
    rng, folder = random.Random(seed), site.folder / "inbox/observer"
    real = site.register.read_bytes().splitlines(keepends=True)
    lines, key = [], rng.choice([KEY, SecretKey.generate()])
    for opened in rng.sample(list(closings(rng.choice([PAST, FUTURE])))[::2], 3):
        opened = opened._replace(terms=rng.choice([opened.terms, bytes(32)]))
        digest = rng.choice(WORLDS).observer.certificate.digest
        ends = [{"event": Event.STOPPED}, {"event": Event.CLOSED, "certificate": digest}]
        lines += [opened, opened._replace(**rng.choice(ends))][: rng.randint(1, 2)]
    put(folder / ".register", extended(b"".join(real[: rng.randint(0, len(real))]), lines, key))
    (folder / ".write-ahead").mkdir()
    assert chain(site, folder)[0] == HONEST


def test_a_shortened_register_is_a_finding_unless_it_is_the_observers_backup(site):
    older = b"".join(site.register.read_bytes().splitlines(keepends=True)[:2])
    put(site.folder / "backup/observer/.register", older)
    assert chain(site, site.folder / "backup") == (HONEST, ())
    put(site.folder / "inbox/p0/.register", older)
    counted, (finding,) = chain(site, site.folder / "inbox")
    assert (counted, "shortened copy" in finding.text) == (HONEST, True)


def test_no_later_ledger_needs_the_register_of_another_state_folder_again(site, tmp_path):
    other = Site(tmp_path / "other", OLD).observe(run("else", SMALL, on="2026-02-01"))
    put(site.folder / "inbox/p0/.register", other.register.read_bytes())
    assert chain(site, site.folder / "inbox")[0] == HONEST


def test_an_unsigned_register_cannot_keep_the_observers_out_of_the_checkpoint(site):
    for name in ("feb", "mar", "apr"):
        shutil.rmtree(site.log(transfer=name).parent)  # paid for, and archived
    folder = site.folder / "inbox/observer"
    put(folder / ".register", extended(b"", [next(closings(PAST))], KEY))
    (folder / ".write-ahead").mkdir()
    totals = site.ledger(site.register.parent, folder, since="2026-05")
    assert [mark.line for mark in totals.checkpoint.registers] == [4]


def test_a_forged_register_takes_nothing_from_an_observer_that_has_none(site):
    site.register.unlink()
    put(site.folder / "inbox/.register", extended(b"", closings(PAST), KEY))
    totals = site.ledger(site.state, site.folder / "inbox", since="2026-01")
    assert (totals.counted, totals.findings[0].kind) == (4, "bad_register")


def test_the_log_of_an_earlier_use_of_a_name_does_not_unseat_the_observers(site):
    put(site.state / "p0/kept.jsonl", b"".join(lines_of(run("old", SMALL, value=b"earlier"))))
    totals = site.ledger()
    assert totals.transfers[0].digest == OLD.observer.certificate.digest
    assert "two_histories" in {finding.kind for finding in totals.findings}


@pytest.mark.parametrize(
    "piece",
    [
        Piece("feb/observer.jsonl", len(LOG), b"{}\n"),
        Piece("feb/observer.jsonl", WHOLE, b""),
        Piece("feb/observer.jsonl", REMOVED, b""),
        Piece("../observer/feb/observer.jsonl", 0, b"x"),
    ],
)
def test_a_write_ahead_file_cannot_harm_a_complete_log_beside_it(site, piece):
    put(site.register.with_name(".write-ahead") / "0", ahead(piece))
    counted, findings = chain(site)
    assert (counted, len(findings)) == (HONEST, 1)


def test_a_log_that_is_named_by_itself_is_read_with_its_write_ahead_file(site):
    put(site.register.with_name(".write-ahead") / "0", ahead(Piece("feb/observer.jsonl", 0, LOG)))
    site.log(transfer="feb").write_bytes(b"")
    assert site.audit(site.log(transfer="feb")).passed
    shutil.move(site.register.parent, moved := site.folder / "under another name")
    assert all(result.confirmed for result in audit(site.cluster, moved))
