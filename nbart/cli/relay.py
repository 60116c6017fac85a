"""`nbart relay`."""

import shlex
from pathlib import Path

import click

from nbart.cli.common import PATH, Bytes, Exit, Seconds, json_option, print_json
from nbart.cli.map import dashboard_option
from nbart.cli.work import StatusLine
from nbart.errors import UsageError


@click.command()
@click.argument("pool", type=PATH)
@click.option("--pull", metavar="ENDPOINT", help="Where the ventilator's PUSH socket is bound.")
@click.option(
    "--push", required=True, metavar="ENDPOINT", help="Where the sink's PULL socket is bound."
)
@click.option(
    "--faulty",
    type=click.IntRange(0, 127),
    default=1,
    show_default=True,
    metavar="F",
    help="How many owners may lie.",
)
@click.option(
    "--time-limit",
    type=Seconds(),
    default=600,
    show_default=True,
    help="How long a worker program may take over a message.",
)
@click.option(
    "--credit", type=float, default=1.0, metavar="N", help="What each message earns.  [default: 1]"
)
@click.option(
    "--max-size",
    type=Bytes(),
    default="256MiB",
    show_default=True,
    help="The largest message, and the largest answer. At most 1GiB.",
)
@click.option(
    "--resend", type=PATH, metavar="FILE", help="First send the messages that a relay has kept."
)
@dashboard_option
@json_option
def relay(
    pool: Path,
    pull: str | None,
    push: str,
    faulty: int,
    time_limit: float,
    credit: float,
    max_size: float,
    resend: Path | None,
    dashboard: str | None,
    as_json: bool,
) -> Exit:
    """Stand in for a ZeroMQ pipeline's workers, and check their answers on a pool.

    Each message goes to several owners' worker programs, behind `nbart work --feed --collect`, and
    the sink gets the answer on which they agree. A message without one is kept in a file.

    Ctrl-C finishes or keeps what the relay has taken. A relay that is killed loses that.

    \b
    Example:
      nbart relay pool --pull tcp://127.0.0.1:5557 --push tcp://127.0.0.1:5558
    """
    from nbart.grid.pool.worker import Voice
    from nbart.grid.relay import relaying

    if not pull and not resend:
        raise UsageError("give --pull with the ventilator's endpoint, or --resend with a file.")
    if not time_limit:
        raise UsageError("--time-limit must be above 0.")
    if max_size > 2**30:
        raise UsageError("--max-size can be 1GiB at most.")
    settings = relaying.Settings(
        pool, pull, push, resend, faulty, time_limit, int(max_size), credit, dashboard
    )
    line = StatusLine()
    answered, kept, file = relaying.relay(settings, Voice(line.say, line.show))
    line.say(f"The relay has stopped, with {answered:,} answered and {kept:,} kept.")
    if file:
        words = ["nbart", "relay", str(pool), "--push", push, "--resend", str(file)]
        line.say(f"To send those again: {shlex.join(words)}")
    if as_json:
        print_json({"answered": answered, "kept": kept, "file": file and str(file)})
    return Exit.FAILED if kept else Exit.DONE
