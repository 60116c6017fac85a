"""Statements of credit, and the compact register that holds them."""

import os
from dataclasses import replace
from decimal import Decimal

import pytest

from nbart.errors import Cancelled, Malformed, NewerFormat, UsageError
from nbart.model.credit import EXACT, Credit, Earner, Statement, amount, parse_statement, spelt
from nbart.sim.members import key_of
from nbart.store.chain import EMPTY
from nbart.store.register import BOOKMARK_LINES, Observing, Register
from nbart.store.register_lines import Event, follow, node_in, parse, spell
from tests.audit.test_register import closing, opening, start, write_log
from tests.lab import PATIENCE_S

KEY = key_of("observer")


def credit_for(certificate, owner="acme", **changes):
    earners = tuple(Earner.of(p, key_of(p).public, owner) for p in ("p0", "p1"))
    name, sums = certificate.transfer, (60, amount(0.1) * 60, amount(1.2345678, 6))
    return replace(Credit(name, certificate.digest, name, *sums, False, earners), **changes)


def statement(**changes):
    earned = credit_for(closing("t1").certificate, **changes)
    return Statement(3, "2026-03-01T10:20:33.919664Z", "observer", earned).signed(KEY)


def read(folder, key=KEY.public.verify_key):
    head, lines = EMPTY, []
    for data in (folder / ".register").read_bytes().splitlines():
        line, after = parse(data, head)
        assert follow(data, head) == after
        if line.event is Event.CLOSED:
            assert key.startswith(line.key)
            assert line._replace(terms=lines[-1].terms, key=key).is_signed(head)
        lines.append(line)
        head = after
    return lines


def close(register, folder, transfer):
    register.write([opening(transfer, ("p4",))])
    write_log(folder, transfer)
    register.write([closing(transfer)])
    return closing(transfer).certificate


@pytest.mark.parametrize("owner", ["", "a b,c:d%20", 'é"\\\n<b>', "tcp://10.0.0.1:80"])
def test_a_statement_reads_back_with_any_owner(owner):
    made = statement(owner=owner, task="t", unchecked=True)
    assert all(" " <= char <= "~" and char not in '"\\' for char in made.text)
    assert parse_statement(made.text) == made
    assert made.is_signed_by(KEY.public.verify_key)


def test_no_character_of_a_statement_can_be_changed():
    text = statement(owner="a b").text
    for at, old in enumerate(text):
        for new in ("", "0" if old != "0" else "1", chr(ord(old) + 1), old + "0"):
            try:
                changed = parse_statement(text[:at] + new + text[at + 1 :])
            except (Malformed, NewerFormat):
                continue
            assert not changed.is_signed_by(KEY.public.verify_key), (at, new)


def test_credit_sums_the_same_however_calls_are_batched():
    for each in (0.1, 1 / 3, 1e-7, 12345678901.25):
        batches = [statement(credit=EXACT.multiply(amount(each), n)) for n in (1, 7, 52)]
        a, b, c = (parse_statement(batch.text).earned.credit for batch in batches)
        assert EXACT.add(EXACT.add(a, b), c) == Decimal(repr(each)) * 60
    assert [spelt(amount(n)) for n in (100, 0.50, -0.0)] == ["100", "0.5", "0"]


@pytest.mark.parametrize("wrong", [{"credit": Decimal(-1)}, {"earners": ()}, {"task": "a b"}])
def test_what_no_reader_would_accept_is_not_signed(wrong):
    with pytest.raises(UsageError, match="cannot credit"):
        statement(**wrong)


def test_one_chain_runs_through_both_formats(tmp_path):
    close(start(tmp_path), tmp_path, "t1")
    compact = Register(tmp_path, "observer", KEY, compact=True)
    made = compact.add_credit(credit_for(close(compact, tmp_path, "t2")))
    compact.close()
    close(start(tmp_path), tmp_path, "t3")

    lines = read(tmp_path)
    assert [line.event for line in lines[2:6]] == ["opened", "closed", "credit", "opened"]
    assert (lines[4].credit, made.line, made.time) == (made, 5, lines[3].time)
    assert (lines[3].standby, lines[3].certificate) == (("p4",), made.earned.certificate)
    with pytest.raises(Malformed, match="says it is line 5"):
        parse(spell(lines[4], EMPTY)[0].rstrip(), EMPTY)


def test_a_closing_is_credited_once_in_little_room(tmp_path):
    register = Register(tmp_path, "observer", KEY, compact=True)
    earners = tuple(Earner.of(f"w{k}", key_of("p0").public, "north") for k in range(3))
    credit = credit_for(close(register, tmp_path, "run10-task12345"), earners=earners)
    register.add_credit(credit)
    with pytest.raises(UsageError, match="has its credit already"):
        register.add_credit(credit)
    register.close()
    data = register.path.read_bytes()
    assert (node_in(data), len(data) < 690) == ("observer", True)


def test_a_compact_register_starts_from_its_bookmark(tmp_path):
    register = Register(tmp_path, "observer", KEY, durable=False, compact=True)
    for turn in range(BOOKMARK_LINES + 2):
        register.write([Observing("t", bytes(32), (f"p{turn}",), not turn)])
    register.path.write_bytes(register.path.read_bytes().replace(b" p3 ", b" p4 "))
    start(tmp_path)
    (tmp_path / ".register.bookmark").unlink()
    with pytest.raises(UsageError, match="damaged at line 4: its hash does not match"):
        start(tmp_path)


def test_a_node_hands_out_a_statement_only_after_a_sync(lab, monkeypatch):
    node, folder = lab.node("observer"), lab.folder / "state" / "observer"
    node._begin_credit()
    handles = {**lab.play_all("observer"), "observer": lab.play("observer", node=node)}
    lab.finish(handles)
    credit, synced, sync = credit_for(handles["observer"].result()), [], os.fsync

    def note_sync(fd):
        sync(fd)
        if os.path.samestat(os.fstat(fd), (folder / ".register").stat()):
            synced.append(os.fstat(fd).st_size)

    monkeypatch.setattr(os, "fsync", note_sync)
    first, second = node._record_credit(credit), node._record_credit(credit)

    assert first.result(PATIENCE_S) == read(folder, node._key.public.verify_key)[-1].credit
    assert synced == [(folder / ".register").stat().st_size]
    assert isinstance(second.exception(PATIENCE_S), UsageError)
    node.close()
    assert isinstance(node._record_credit(credit).exception(PATIENCE_S), Cancelled)
