"""A worker's file of statements, the search for those that it has missed, and the sums."""

from dataclasses import replace
from decimal import Decimal

import pytest

from nbart import Member
from nbart.crypto.keys import SecretKey
from nbart.grid.credit import crediting, lines
from nbart.grid.credit.keeping import Statements
from nbart.grid.credit.sums import SUMS_FILE, sums_of
from nbart.grid.worker.past_logs import SWEEP_EVERY_S, PastLogs
from nbart.model.credit import Credit, Earner, Statement
from nbart.store.chain import EMPTY
from nbart.store.folder import STATEMENTS_FILE
from nbart.store.register_lines import Line, spell
from tests.grid.credit.books import kept

DRIVER, OWN, OTHER = (SecretKey.generate() for _ in range(3))
ME, ANOTHER = Earner.of("w1", OWN.public, "ada"), Earner("w11", bytes(6), "")


def statement(line, earner=ME, key=DRIVER):
    amounts = 3, Decimal("0.1"), Decimal(2)
    credit = Credit(f"t{line}", bytes(32), f"t{line}", *amounts, False, (earner,))
    return Statement(line, f"2026-01-01T00:00:00.{line:06}Z", "driver", credit).signed(key)


def opened(folder, **options):
    members = Member("w1", None, str(OWN.public)), Member("driver", None, str(DRIVER.public))
    return Statements(folder, *members, **options)


def keep(file, *statements):
    for it in statements:
        file.keep(it.text.encode())
    file.write()


def test_a_worker_keeps_only_what_its_driver_has_signed_for_it(tmp_path, caplog):
    good, file = statement(1), opened(tmp_path)
    raised = replace(good, earned=replace(good.earned, credit=Decimal(9)))
    namesake = statement(4, Earner.of("w1", OTHER.public, "ada"))
    file.keep(b"credit1 \xff\n")
    keep(file, raised, statement(2, key=OTHER), statement(3, ANOTHER), namesake, good)
    assert kept(tmp_path) == [good]
    assert len(caplog.records) == 3  # each kind of fault is said once


@pytest.mark.parametrize(
    "torn",
    [b"credit1 2 20", bytes(10_000), statement(2).text.encode()],
    ids=["cut", "zeros", "no end"],
)
def test_a_line_that_a_crash_has_torn_is_asked_for_again_and_replaced(tmp_path, torn):
    keep(opened(tmp_path), statement(1))
    with (tmp_path / STATEMENTS_FILE).open("ab") as raw:
        raw.write(torn)
    file = opened(tmp_path)
    assert file.ask_again() == statement(1).text.encode()
    keep(file, statement(2))
    text = (tmp_path / STATEMENTS_FILE).read_text()
    assert text == f"{statement(1).text}\n{statement(2).text}\n"


def test_what_the_disk_refuses_is_written_later(tmp_path, caplog):
    file = opened(folder := tmp_path / "absent")
    keep(file, statement(1))
    assert "cannot be written" in caplog.text
    folder.mkdir()
    keep(file, statement(2))
    assert kept(folder) == [statement(1), statement(2)]


def test_a_driver_cannot_fill_the_disk_with_statements(tmp_path, caplog):
    file = opened(tmp_path, most_bytes=1000)
    for line in range(1, 10):
        keep(file, statement(line))
    assert 500 < (tmp_path / STATEMENTS_FILE).stat().st_size <= 1000
    assert "--disk" in caplog.text


def write_register(path, statements):
    path.write_bytes(b"".join(spell(Line.of(it), EMPTY)[0] for it in statements))
    return path


@pytest.mark.parametrize("block_bytes", [7, 300, 2**18])
def test_a_worker_is_sent_just_its_own_statements_after_its_last(
    tmp_path, monkeypatch, block_bytes
):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    made = [statement(line, ME if line % 2 else ANOTHER) for line in range(1, 10)]
    register, own = write_register(tmp_path / "register", made), made[::2]
    assert crediting.missed(register, ME, b"") == own
    assert crediting.missed(register, ME, b"nonsense") == own
    for place, last in enumerate(own, 1):
        assert crediting.missed(register, ME, last.text.encode()) == own[place:]
    assert crediting.missed(register, ME, statement(6).text.encode()) == own[3:]  # not in it
    monkeypatch.setattr(crediting, "MAX_MISSED_BYTES", 2 * len(own[0].text))
    assert crediting.missed(register, ME, b"") == own[-2:]


def test_sums_are_exact_and_follow_a_file_that_grows_or_is_replaced(tmp_path):
    made = [statement(line) for line in range(1, 8)]
    for part in (made[:3], made[:3], made[:6], made[4:], made[:1]):
        register = write_register(tmp_path / "register", part)
        count = len(part)
        assert sums_of(register, tmp_path) == {"w1": (count, 3 * count, Decimal(count) / 10)}
    for damage in ("", "[]", '{"format": 1, "offset": -1, "ending": "", "sums": 3}'):
        (tmp_path / SUMS_FILE).write_text(damage)
        assert sums_of(register, tmp_path)["w1"].calls == 3


def test_a_worker_removes_the_logs_of_ended_transfers_and_nothing_else(tmp_path):
    for name in ("ended", "open", ".write-ahead"):
        (tmp_path / name).mkdir()
    past = PastLogs(tmp_path)
    past.look(0, {"open"})
    assert (tmp_path / "ended").exists()
    past.look(SWEEP_EVERY_S, {"open"})
    assert sorted(it.name for it in tmp_path.iterdir()) == [".write-ahead", "open"]
