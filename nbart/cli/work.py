"""`nbart work`."""

import math
import shutil
import sys
import time
from pathlib import Path

import click

from nbart.cli.common import ONLY_FOR_PEOPLE, PATH, Bytes, json_option, note, print_json, printable
from nbart.errors import UsageError

MAX_PASTED_CHARS = 2**20
REPEAT_S = 60.0  # how often new figures are worth a line in a log


@click.command()
@click.argument("words", metavar="[INVITATION]", nargs=-1)
@click.option("--home", required=True, type=PATH, metavar="DIR", help="This worker's own folder.")
@click.option(
    "--slots",
    type=click.IntRange(1, 256),
    default=1,
    show_default=True,
    metavar="N",
    help="How many replicas run at once.",
)
@click.option("--listen", metavar="HOST:PORT", help="Take values directly from other workers.")
@click.option(
    "--disk", type=Bytes(), default="10GB", show_default=True, help="The most that it may store."
)
@click.option(
    "--only",
    multiple=True,
    metavar="PROGRAM",
    help="Run nothing but this installed program, for `nbart map`. May be repeated.",
)
@click.option(
    "--feed",
    metavar="ENDPOINT",
    help="Bind a PUSH socket here, for a pipeline's worker program, and run nothing else.",
)
@click.option("--collect", metavar="ENDPOINT", help="Bind a PULL socket here, for its answers.")
@json_option
def work(
    words: tuple[str, ...],
    home: Path,
    slots: int,
    listen: str | None,
    disk: float,
    only: tuple[str, ...],
    feed: str | None,
    collect: str | None,
    as_json: bool,
) -> None:
    """Lend this machine to a pool, until Ctrl-C.

    The first time, give the INVITATION that the pool's operator sent, or - to paste it. Joining
    lets that operator run programs here, as the user that runs this. --only limits which.

    \b
    Example:
      nbart work nbart1-invitation-... --home ~/nbart-worker
    """
    from nbart.grid.pool import working
    from nbart.grid.pool.invitation import Invitation
    from nbart.grid.pool.permission import Permission, installed
    from nbart.grid.pool.worker import Offer, Voice
    from nbart.model.endpoint import Endpoint

    click.get_current_context().meta[ONLY_FOR_PEOPLE] = True
    if only and feed:
        raise UsageError("a worker with --feed runs nothing else, so it takes no --only.")
    permission = Permission(installed(only), _endpoints(feed, collect, slots))
    text = " ".join(words)  # a shell splits one that was folded
    if text == "-":
        text = sys.stdin.buffer.read(MAX_PASTED_CHARS).decode(errors="replace")
    invitation = Invitation.parse(text) if words else None
    offer = Offer(slots, Endpoint.parse(listen) if listen else None, disk, permission)
    line = StatusLine()
    last = working.work(home.absolute(), invitation, offer, Voice(line.say, line.show))
    line.say("This worker has stopped. The same command starts it again.")
    if as_json:
        tasks, calls, credit = last.earned()
        earned = {"certified": tasks, "calls": calls, "credit": float(credit)}
        print_json({"name": last.name or None, "owner": last.owner or None, **earned})


def _endpoints(feed: str | None, collect: str | None, slots: int) -> tuple[str, str] | None:
    if feed is None and collect is None:
        return None
    if not feed or not collect or feed == collect:
        raise UsageError("--feed and --collect go together, each with an endpoint of its own.")
    if slots > 1:
        raise UsageError(
            "--feed takes one slot, since an answer does not say which program it is from. For "
            "several programs, run one `nbart work` for each, with its own invitation and --home."
        )
    return feed, collect


class StatusLine:
    """On a terminal, one line that changes. Elsewhere, a new line when there is news."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._doing, self._text, self._at = "", "", -math.inf

    def say(self, line: str) -> None:
        if self._terminal:
            click.echo("\r\x1b[K", err=True, nl=False)
            self._text = ""
        note(line)

    def show(self, doing: str, figures: str) -> None:
        text, now = "; ".join(filter(None, (doing, figures))), time.monotonic()
        if text == self._text:
            return
        if self._terminal:
            width = shutil.get_terminal_size().columns - 1
            click.echo(f"\r\x1b[K{printable(text)[:width]}", err=True, nl=False)
        elif doing != self._doing or now > self._at + REPEAT_S:
            note(text)
        else:
            return
        self._doing, self._text, self._at = doing, text, now
