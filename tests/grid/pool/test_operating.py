"""Invitations, and the operator's commands, with no driver."""

import base64
import json
import quopri
import textwrap
from contextlib import closing
from dataclasses import replace

import pytest
from click.testing import CliRunner

from nbart.cli import main
from nbart.errors import NewerFormat, UsageError
from nbart.grid import Grid
from nbart.grid.home.home import Home
from nbart.grid.pool import parcels
from nbart.grid.pool.invitation import Invitation
from nbart.grid.pool.worker_home import WorkerHome
from nbart.grid.worker.work import Command, File, Part, Work
from tests.grid.pool.lab import Pool


@pytest.fixture
def pool(tmp_path):
    with Pool(tmp_path) as pool:
        yield pool


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def test_invite_prints_one_line_and_the_home_keeps_no_secret_of_it(pool):
    done = run("pool", "invite", pool.path, "north lab")
    (line,) = done.stdout.splitlines()
    invitation = Invitation.parse(line)
    assert invitation.pool.endpoint == f"tcp://{pool.address}"
    stored = b"".join(path.read_bytes() for path in pool.path.rglob("*") if path.is_file())
    for secret in (invitation.seed, base64.urlsafe_b64encode(invitation.seed)[:40], line.encode()):
        assert secret not in stored
    report = json.loads(run("pool", "status", pool.path, "--json").stdout)
    assert [it["owner"] for it in report["invitations"]] == ["north lab"]
    assert not report["running"]


@pytest.mark.parametrize(
    "mail",
    [
        lambda text: textwrap.fill(text, 72),
        lambda text: textwrap.fill(text, 12).replace("\n", "\r\n> > "),
        lambda text: quopri.encodestring(text.encode()).decode(),
        lambda text: f"Hello,\n\nrun nbart work {text} --home here\n\nThanks",
        lambda text: "\u200b".join(textwrap.wrap(text, 30)).replace("-", "\u2011").upper(),
    ],
)
def test_an_invitation_survives_a_mail_client(pool, mail):
    text = pool.invite("a")
    assert Invitation.parse(mail(text)) == Invitation.parse(text)


def test_an_invitation_that_is_cut_or_mistyped_anywhere_is_never_taken_for_another(pool):
    text = pool.invite("a")
    for place in range(len("nbart1-invitation-"), len(text) - 1):
        other = "b" if text[place] == "a" else "a"
        for damaged in (text[:place], text[:place] + other + text[place + 1 :]):
            with pytest.raises(UsageError, match="cut short or mistyped") as caught:
                Invitation.parse(damaged)
            assert text[30:50] not in str(caught.value)
    with pytest.raises(NewerFormat):
        Invitation.parse(text.replace("nbart1", "nbart2"))


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["pool", "init", "{pool}", "--address", "127.0.0.1:1"], "already a pool"),
        (["pool", "init", "{new}", "--address", "0.0.0.0:7400"], "nobody can dial"),
        (["pool", "invite", "{new}", "a"], "`nbart pool init` makes a pool"),
        (["pool", "invite", "{pool}", "a\x1b[2J"], "cannot name an owner"),
        (["pool", "invite", "{pool}", "w3"], "Choose another"),
        (["pool", "invite", "{pool}", "LAB"], "knows this owner as lab"),
        (["pool", "revoke", "{pool}", "nobody"], "It has lab"),
        (["work", "--home", "{new}"], "give the invitation"),
        (["work", "hello", "--home", "{new}"], "not an invitation"),
        (["work", "{invitation}", "--home", "{pool}"], "a folder of its own"),
        (["work", "{expired}", "--home", "{new}"], "expired at"),
    ],
)
def test_a_mistake_gets_one_line_that_says_what_to_do(pool, words, advice):
    names = {"invitation": pool.invite("lab"), "expired": pool.invite("lab", -5)}
    done = run(*(word.format(pool=pool.path, new=pool.folder / "new", **names) for word in words))
    (line,) = done.stderr.splitlines()
    assert advice in line
    assert done.exit_code == 2


def test_a_revoked_owner_is_not_invited_until_that_is_undone(pool):
    pool.invite("lab")
    assert run("pool", "revoke", pool.path, "lab").exit_code == 0
    assert "--undo" in run("pool", "invite", pool.path, "lab").stderr
    assert run("pool", "revoke", pool.path, "lab", "--undo").exit_code == 0
    assert run("pool", "invite", pool.path, "lab").exit_code == 0


def test_only_where_a_pool_listens_can_be_changed(pool):
    key = pool.status()["key"]
    done = run("pool", "init", pool.path, "--address", pool.address, "--bind", "127.0.0.2:7400")
    assert (done.exit_code, pool.status()["key"]) == (0, key)
    with closing(Home.open(pool.path)) as home:
        assert home.get("bind") == "tcp://127.0.0.2:7400"


def test_a_home_of_a_later_format_is_refused(pool):
    with closing(Home.open(pool.path)) as home:
        home.query("PRAGMA user_version = 2")
    with pytest.raises(NewerFormat, match="Upgrade nbart"):
        Grid(pool.path)


@pytest.mark.parametrize("option", [{"domain": str}, {"logs": "logs"}, {"advertise": "127.0.0.1"}])
def test_an_option_that_a_pool_settles_itself_is_refused(pool, option):
    with pytest.raises(UsageError, match=f"a pool takes no `{next(iter(option))}`"):
        Grid(pool.path, **option)


def test_a_workers_home_keeps_its_key_its_place_and_any_owners_name(pool):
    first, second = (Invitation.parse(pool.invite("a")) for _ in range(2))
    (path := pool.folder / "worker").mkdir()
    key = WorkerHome.accept(path, first).key.public
    assert WorkerHome.accept(path, second).key.public == key
    WorkerHome.accept(path, None).enrolled("w7", 'the “north” lab \\ "\U0001f40d"')
    home = WorkerHome.accept(path, second)
    assert (home.name, home.owner, home.key.public) == (
        "w7",
        'the “north” lab \\ "\U0001f40d"',
        key,
    )
    assert second.reveal() not in (path / "worker.toml").read_text()
    assert (path / "worker.toml").stat().st_mode & 0o077 == 0
    with pytest.raises(UsageError, match="already the home of w7"):
        WorkerHome.accept(path, first)


def test_work_arrives_with_every_field():
    parts = Part(b"pickle", (b"", "task1")), Part("shared1")
    work = Work("job1:0", ("a", "b"), parts, b"classes", True, ("job1-map0",), True, b"key")
    commands = (Command((b"cat",), (File(b"a", "shared2", True, True),)),)
    work = replace(work, commands=commands, messages=((b"frame", b""),), sources={"near": "ab"})
    assert all(vars(work).values())
    assert parcels.unpack(parcels.pack(work)) == work
