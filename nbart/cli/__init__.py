"""The `nbart` command: one module per subcommand, each with a click command of the same name.

A module imports the library inside its command, so that `nbart --help` stays quick.
"""

import gc
import signal
import threading
from importlib import import_module
from typing import Any

import click

from nbart import __version__
from nbart.cli.common import Exit, note, say
from nbart.errors import Error

_COMMANDS = (
    "demo",
    "init",
    "keygen",
    "produce",
    "consume",
    "observe",
    "status",
    "verify",
    "audit",
    "ledger",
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

    def invoke(self, ctx: click.Context) -> Any:
        """A command returns its Exit, or raises an Error, which becomes one line."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as Ctrl-C does
        try:
            code = super().invoke(ctx)
        except Error as error:
            note(f"nbart: {error}")
            code = Exit.of(error)
        except KeyboardInterrupt:
            note("nbart: stopped.")
            code = Exit.NOT_FINISHED
        gc.freeze()  # the collector's last pass would only delay the exit
        ctx.exit(int(code or Exit.DONE))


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
    """Move a result between untrusted machines, and prove who did their part.

    \b
    Example:
      nbart demo --fault p1=corrupt-block
    """
