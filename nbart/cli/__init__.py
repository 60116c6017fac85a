"""The `nbart` command: one module per subcommand, each with a click command of the same name.

A module imports the library inside its command, so that `nbart --help` stays quick.
"""

import errno
import gc
import signal
import sys
import threading
from importlib import import_module
from typing import Any

import click

from nbart import __version__
from nbart.cli import console
from nbart.cli.common import ONLY_FOR_PEOPLE, Exit, note, say
from nbart.errors import Error

_COMMANDS = (
    "demo",
    "map",
    "pool",
    "work",
    "relay",
    "init",
    "keygen",
    "serve",
    "produce",
    "consume",
    "observe",
    "status",
    "verify",
    "audit",
    "ledger",
    "prune",
    "plan",
    "simulate",
    "incentives",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"nbart.cli.{cmd_name}"), cmd_name)
        return command

    def main(self, *args: Any, **options: Any) -> Any:
        console.protect()
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        """A command returns its Exit, or raises an Error, which becomes one line."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as Ctrl-C does
            if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:  # which it is not under nohup
                signal.signal(signal.SIGHUP, signal.default_int_handler)
        try:
            code = super().invoke(ctx)
        except Error as error:
            note(f"nbart: {error}")
            code = Exit.of(error)
        except KeyboardInterrupt:
            note("nbart: stopped.")
            code = Exit.NOT_FINISHED
        except OSError as error:  # the host refused something that no command expects it to
            where = f"{error.filename}: " if error.filename else ""
            note(f"nbart: {where}{error.strerror or error}.")
            code = Exit.FAILED
        code = _with_lost_output(code or Exit.DONE, ctx)
        gc.freeze()  # the collector's last pass would only delay the exit
        ctx.exit(int(code))


def _with_lost_output(code: Exit, ctx: click.Context) -> Exit:
    """Output that nobody wanted is no failure. Nor is a role's verdict, which is also on disk."""
    error = console.output_error()
    if error is None or error.errno == errno.EPIPE or sys.stdout is None:
        return code
    note(f"nbart: cannot write to standard output: {error.strerror}.")
    return code or (Exit.DONE if ctx.meta.get(ONLY_FOR_PEOPLE) else Exit.FAILED)


def _print_version(ctx: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked:
        from nbart.coding.stripes import coder_name
        from nbart.model.limits import PROTOCOL_VERSION

        say(f"nbart {__version__} (protocol {PROTOCOL_VERSION}, Reed-Solomon by {coder_name()})")
        ctx.exit()


@click.group("nbart", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the coder in use.",
)
def main() -> None:
    """Compute on untrusted machines, move results between them, and prove who did their part.

    \b
    Examples:
      nbart map *.txt --output counts -- wc {}
      nbart demo --fault p1=corrupt-block
    """
