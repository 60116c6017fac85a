"""`nbart map`, on workers that are threads: what it makes, makes again, and leaves alone."""

import os
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from nbart.errors import UsageError
from nbart.grid.commands.mapping import Mapping, Request
from nbart.grid.commands.output import OWN, Output
from nbart.grid.commands.records import Records
from nbart.grid.driver.options import CallOptions
from tests.grid.commands.test_running import script
from tests.grid.pool.lab import nbart
from tests.grid.threads import Threads


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").write_text("one")
    Path("b").write_text("two")


def mapped(inputs, *words, ship=(), faulty=0, **options):
    """How many were made and unchanged, and why the rest failed."""
    options = CallOptions(faulty, **options)
    with ExitStack() as stack:
        run = Mapping(Request(words, ship, Path("out"), options, Threads(options.team_size)), stack)
        run.run(inputs)
        return run.made, run.unchanged, dict(run.failures())


def stdout(name):
    return Path("out", name, "stdout").read_text()


def test_any_name_and_any_size_of_file_or_folder_is_an_input():
    names = ["-rf", "a b;$(c)", "new\nline", "\udcff", "{}", "stdout", "empty", "large"]
    contents = [*(b"%d" % n for n in range(6)), b"", os.urandom(2**21)]
    for name, content in zip(names, contents, strict=True):
        Path(name).write_bytes(content)
    assert mapped(names, "cat", faulty=1) == (8, 0, {})
    assert [Path("out", name, "stdout").read_bytes() for name in names] == contents
    script(Path("folder/inner"), "")
    assert mapped(["folder/"], "ls", "{}") == (1, 0, {})
    assert (stdout("folder"), os.listdir("out/folder")) == ("inner\n", ["stdout"])


@pytest.mark.long
def test_short_commands_share_tasks(monkeypatch):
    sizes, note = [], Records.note_started
    monkeypatch.setattr(Records, "note_started", lambda a, b: (sizes.append(len(b)), note(a, b)))
    for name in (names := [f"{n}.dat" for n in range(100)]):
        Path(name).write_text(name)
    assert mapped(names, "cat") == (100, 0, {})
    assert list(map(stdout, names)) == names
    assert len(sizes) < sum(sizes) == 100


@pytest.mark.long
def test_only_what_is_missing_or_changed_is_made_again(tmp_path, monkeypatch):
    def again(*words, **options):
        return mapped(["a", "b"], "tool", *words, ship=["table"], **options)[:2]

    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    script(tmp_path / "bin/tool", 'cat table "$@"')
    Path("table").write_text("1 ")
    assert (again(), again(), stdout("a")) == ((2, 0), (0, 2), "1 one")
    before = os.stat("a")
    Path("a").write_text("ONE")
    os.utime("a", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (again(), stdout("a")) == ((1, 1), "1 ONE")
    shutil.rmtree("out/a")
    os.remove("out/b/stdout")
    assert again() == (2, 0)
    Path("table").write_text("2 ")
    assert (again(), stdout("b")) == ((2, 0), "2 two")
    script(tmp_path / "bin/tool", 'cat "$@" table')
    assert (again(), stdout("b")) == ((2, 0), "two2 ")
    assert (again("table"), again("table", faulty=1), again("table")) == ((2, 0), (2, 0), (0, 2))
    assert sorted(os.listdir(f"out/{OWN}")) == [".lock", "held", "records.db"]
    assert not os.listdir(f"out/{OWN}/held")


@pytest.mark.parametrize(("word", "ship"), [("bin/tool", []), ("tool", ["bin/tool"])])
def test_a_program_with_a_relative_path_is_shipped_and_its_change_is_seen(word, ship):
    for text in ("old", "new"):
        script(Path("bin/tool"), f"printf {text}")
        assert (mapped(["a"], word, ship=ship), stdout("a")) == ((1, 0, {}), text)


@pytest.mark.parametrize(
    ("words", "edited"),
    [
        (["env", "N=1", "tool"], "bin/tool"),
        (["sh", "-c", 'cat "$0"|tool'], "bin/tool"),
        (["sh", "-c", "'HERE/bin/tool'"], "bin/tool"),
        (["sed", "--file=HERE/edit.sed"], "edit.sed"),
        (["cat", "HERE/my settings.YAML"], "my settings.YAML"),
    ],
)
def test_a_change_is_seen_in_what_any_part_of_a_word_names(words, edited, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    words = [word.replace("HERE", str(tmp_path)) for word in words]
    for text in ("old", "new"):
        if edited == "bin/tool":
            script(Path(edited), f"printf {text}")
        else:
            Path(edited).write_text(f"s/one/{text}/")
        assert mapped(["a"], *words) == (1, 0, {})
        assert text in stdout("a")
    assert mapped(["a"], *words) == (0, 1, {})


def test_failed_inputs_stop_no_others_and_leave_no_stale_result(capsys):
    assert mapped(["a", "b"], "cat") == (2, 0, {})
    text = r'grep -q two "$0" || { printf "bad \033[2J $$" >&2; exit 3; }'
    made, _, failed = mapped(["a", "none", "b"], "sh", "-c", text, faulty=1)
    assert (made, list(failed), failed["a"]) == (1, ["a", "none"], "it exited with status 3")
    assert r"  | bad \x1b[2J " in capsys.readouterr().err
    assert not os.path.exists("out/a")
    assert (mapped(["a"], "cat"), stdout("a")) == ((0, 1, {}), "one")


def test_a_command_whose_replicas_differ_or_run_too_long_fails():
    assert "differ" in mapped(["a"], "sh", "-c", "echo $$", faulty=1)[2]["a"]
    assert "time" in mapped(["a"], "sh", "-c", "sleep 600", time_limit=0.2)[2]["a"]
    assert os.listdir("out") == [OWN]


def test_nothing_of_the_users_is_removed():
    Path("out/b").mkdir(parents=True)
    assert "nbart did not make it" in mapped(["a", "b"], "cat")[2]["b"]
    Path("out/a/notes").write_text("mine")
    assert mapped(["a"], "cat") == (0, 1, {})
    assert mapped(["a"], "cat", "{}", "{}") == (1, 0, {})
    Path("out/a/stdout").write_text("edited")
    assert (mapped(["a"], "cat", "{}", "{}"), stdout("a")) == ((1, 0, {}), "oneone")
    aside = sorted(path.read_text() for path in Path("out", OWN).glob("set-aside/*/a/*"))
    assert aside == ["edited", "mine", "one"]


def test_a_result_is_on_disk_and_recorded_before_it_appears(monkeypatch):
    """It is stopped just before the last step, and the next run takes that without a worker."""
    steps, sync, note = [], os.fsync, Records.note_made

    def stop(*_):
        raise OSError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda fd: (steps.append(os.fstat(fd).st_ino), sync(fd)))
        patch.setattr(Records, "note_made", lambda *it: (steps.append("recorded"), note(*it)))
        patch.setattr(Output, "_show", stop)
        assert mapped(["a"], "cat")[0] == 0
    assert not os.path.exists("out/a")
    assert (mapped(["a"], "cat"), stdout("a")) == ((0, 1, {}), "one")
    synced = steps[: steps.index("recorded")]
    assert {os.stat("out/a").st_ino, os.stat("out/a/stdout").st_ino} <= set(synced)


def test_a_large_input_that_changes_while_it_waits_gives_no_result(monkeypatch):
    Path("large").write_bytes(bytes(2**21))
    start = Mapping._start_grid
    monkeypatch.setattr(
        Mapping, "_start_grid", lambda it: (Path("large").write_bytes(b"x" * 2**21), start(it))[1]
    )
    made, _, failed = mapped(["large", "a"], "cat")
    assert (made, list(failed)) == (1, ["large"])
    assert "changed" in failed["large"]


@pytest.mark.parametrize(
    ("inputs", "ship", "why"),
    [
        (["a", "b", "x/a"], [], "two inputs are named a: a and x/a"),
        (["a"], ["a"], "has the name of a shipped file"),
        ([OWN], [], "cannot be an input"),
        (["a"], ["none"], "cannot read .*none"),
        (["a"], ["."], "holds the output folder"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_runs(inputs, ship, why):
    with pytest.raises(UsageError, match=why):
        mapped(inputs, "cat", ship=ship)
    assert os.listdir("out") == [OWN]


@pytest.mark.parametrize("line", ["wc -w {} | cut -c1", "wc -w", "./solver {}"])
def test_a_command_line_in_quotes_is_refused_with_how_to_name_a_shell(line):
    with pytest.raises(UsageError, match=r"Leave out the quotes.*sh -c"):
        mapped(["a"], line)


def test_a_program_may_have_a_space_in_its_name():
    script(Path("cat two"), 'cat "$1" "$1"')
    assert mapped(["a"], "cat two", ship=["cat two"]) == (1, 0, {})
    assert stdout("a") == "oneone"


@pytest.mark.parametrize(
    ("words", "ship", "advice"),
    [
        (["cat", "b"], [], ["--ship b."]),
        (
            ["sh", "-c", "cat <./b", "--config=in/c"],
            [],
            ["--ship ./b.", "--ship in/c, and call it c."],
        ),
        (["cat", "in/c"], ["in/c"], ["--ship in/c, and call it c."]),
        (["cat", "./b", "in/c", "absent", __file__], ["b", "in"], []),
    ],
)
def test_a_file_that_the_command_names_and_will_not_find_gets_a_warning(
    capsys, words, ship, advice
):
    script(Path("in/c"), "")
    mapped([], *words, ship=ship)
    assert [
        line.partition("pass ")[2]
        for line in capsys.readouterr().err.splitlines()
        if "warning" in line
    ] == advice


def test_two_runs_do_not_share_an_output_folder():
    with ExitStack() as stack:
        Output(Path("out"), print, stack)
        with pytest.raises(UsageError, match="another nbart map"):
            mapped(["a"], "cat")


@pytest.mark.long
def test_the_command_line_takes_a_list_and_names_the_failed_at_the_end():
    words = "map a --inputs-from - -0 --output out --workers 1 --faulty 0 -- grep -h -- two"
    ended = nbart(*words.split(), input="b\0")
    assert (ended.returncode, ended.stdout) == (1, "1 made, 0 unchanged, 1 failed\n")
    assert ended.stderr.endswith("failed: a: it exited with status 1\n")
    assert stdout("b") == "two\n"


@pytest.mark.long
def test_it_runs_on_dask():
    from distributed import LocalCluster

    with LocalCluster(n_workers=3, threads_per_worker=1, dashboard_address=None) as cluster:
        where = "--dask", cluster.scheduler_address
        ended = nbart("map", "a", "b", "--output", "out", *where, "--", "cat")
    print(ended.stderr, file=sys.stderr)
    assert (ended.returncode, stdout("a"), stdout("b")) == (0, "one", "two")
