"""A replica of some commands, on a worker. Nothing here unpickles, and no shell is involved."""

import errno
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from nbart.errors import Error, UsageError
from nbart.grid import texts
from nbart.grid.commands.listing import FOLDER, Listing, is_file, listing
from nbart.grid.engine.events import Failure
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Spool, Stored, copy_to, fingerprint_of
from nbart.grid.worker.work import Command, Report, Work
from nbart.store import files
from nbart.store.values import unpacking

MADE = "made"  # the name of a command's folder in its outcome
STDOUT = "stdout"
STDERR_BYTES = 4000  # of its end. A full batch of these fits into one vote.
# The time of every file that a command is given, since gzip, tar and zip write it into theirs.
GIVEN_AT = 946_684_800
OVERTIME_S = 2.0  # the driver's clock decides that a command is late, and this only frees the slot

_BUSY_TRIES = 50


class _Lacking(Error):
    """This worker cannot run the command, and another may."""


def run(work: Work, stored: Mapping[str, Stored], folder: Path) -> Report:
    started, failure, traces = time.perf_counter(), None, {}
    with Spool(folder, work.outputs[0]) as spool:
        writer = outcomes.Writer(spool, plain=True)
        for place, command in enumerate(work.commands):
            with files.failing_as("make a folder in", folder):
                own = Path(tempfile.mkdtemp(prefix="scratch-", dir=folder))
            try:
                _run_one(command, stored, own, writer)
            except _Lacking as error:
                return Report(failure=Failure(why := texts.brief(error)), lacks=why)
            except UsageError as error:
                writer.add_raised(error, {}, folder)
                failure, traces[place] = Failure(texts.brief(error)), _end_of(own / "stderr")
            finally:
                files.remove_tree(own)
        writer.finish()
        content = spool.finish()
    outputs = (Stored(content, fingerprint_of(content, raw=False)),)
    return Report(outputs, failure, traces, seconds=time.perf_counter() - started)


def _run_one(
    command: Command, stored: Mapping[str, Stored], own: Path, writer: outcomes.Writer
) -> None:
    """A UsageError is the command's outcome. Any other error is this worker's."""
    working, environment = own / "work", _environment(own / "home")
    program = _find(command, environment["PATH"])
    with files.failing_as("write in", own):
        working.mkdir()
        (own / "home").mkdir()
        given = _lay_out(command, stored, working)
        status = _execute(command, working / program, own, environment)
    if status > 0:
        raise UsageError(f"it exited with status {status}")
    if status < 0:
        raise UsageError(f"it was killed by signal {-status} ({signal.strsignal(-status)})")
    with files.failing_as("read", working):
        _remove_unchanged(working, given)
        if os.path.lexists(working / STDOUT):
            raise UsageError(f"it made a file named {STDOUT}, which is where its output goes")
        (own / STDOUT).rename(working / STDOUT)
    writer.add_returned(working, {}, lambda: {MADE: working})


def _environment(home: Path) -> dict[str, str]:
    """None of it comes from the driver, and nothing in it leads to a file that the driver sent."""
    environment = {"HOME": str(home), "TMPDIR": str(home), "LC_ALL": "C.UTF-8", "TZ": "UTC0"}
    environment |= {"PYTHONHASHSEED": "0", "PYTHONDONTWRITEBYTECODE": "1", "PATH": os.defpath}
    for name in ("PATH", "LD_LIBRARY_PATH"):
        # A relative entry, or an empty one, would be looked for in the working folder.
        if entries := list(filter(os.path.isabs, os.environ.get(name, "").split(":"))):
            environment[name] = ":".join(entries)
    return environment


def _find(command: Command, search: str) -> str:
    """The program's path. A relative one is in the working folder."""
    word = os.fsdecode(command.installed or command.words[0])
    if not (found := word if "/" in word else shutil.which(word, path=search)):
        raise _Lacking(f"it has no program {word} on its PATH")
    return found


def _lay_out(command: Command, stored: Mapping[str, Stored], working: Path) -> Listing:
    for file in command.files:
        path = working / (name := os.fsdecode(file.name))
        if name in ("", ".", "..") or "/" in name or os.path.lexists(path):
            raise _Lacking(f"it cannot make a file named {name!r}")
        content = file.content if isinstance(file.content, bytes) else stored[file.content].content
        if file.is_folder:
            (unpacked := working.with_name("unpacked")).mkdir()
            unpacking.unpack_confined(content, 0, unpacked)
            (unpacked / name).rename(path)
            files.remove_tree(unpacked)
        else:
            copy_to(path, content).chmod(0o755 if file.executable else 0o644)
    given = listing(working)
    for name, description in given.items():
        if description == FOLDER or is_file(description):
            runs = (working / name).stat().st_mode & 0o100 and not command.installed
            (working / name).chmod(0o755 if runs or description == FOLDER else 0o644)
        os.utime(working / name, (GIVEN_AT, GIVEN_AT), follow_symlinks=False)
    return given


def _execute(command: Command, program: Path, own: Path, environment: Mapping[str, str]) -> int:
    """Returns its status, once all that it has left running is killed."""
    with (own / STDOUT).open("wb") as stdout, (own / "stderr").open("wb") as stderr:
        for tries_left in reversed(range(_BUSY_TRIES)):
            try:
                process = subprocess.Popen(
                    command.words,
                    executable=program,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    cwd=own / "work",
                    env=environment,
                    umask=0o022,
                    process_group=0,
                )
                break
            except OSError as error:
                # Another thread's fork holds a shipped program open for writing, until it execs.
                if error.errno != errno.ETXTBSY or not tries_left:
                    word = os.fsdecode(command.words[0])
                    raise _Lacking(f"it cannot run {word}: {files.cause(error)}") from None
                time.sleep(0.02)
    try:
        return process.wait(command.time_limit_s + OVERTIME_S if command.time_limit_s else None)
    except subprocess.TimeoutExpired:
        raise Error(f"it ran past its time limit of {command.time_limit_s:g} s") from None
    finally:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()  # it may have left its group
        process.wait()


def _remove_unchanged(working: Path, given: Listing) -> None:
    """What the command was given is no part of its result, unless it has changed that."""
    for name, description in reversed(listing(working, only=given).items()):
        if description == given[name] != FOLDER:
            (working / name).unlink()
        elif description == given[name] and not os.listdir(working / name):
            (working / name).rmdir()


def _end_of(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        cut = file.seek(max(0, os.fstat(file.fileno()).st_size - STDERR_BYTES))
        return "..." * bool(cut) + file.read(STDERR_BYTES).decode(errors="replace").rstrip()
    return ""
