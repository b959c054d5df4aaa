"""The ``qwpipe`` command. Each subcommand builds a pipeline and hands it to the runner.

The numerical libraries are imported inside the commands, so that ``--help`` answers at once.
"""

import gc
import sys

import click

from qwpipe._version import __version__
from qwpipe.cli import messages, step_commands
from qwpipe.cli.commands import COMMANDS
from qwpipe.errors import QwpipeError


class _Commands(click.Group):
    """The command of a step is made when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(dict.fromkeys([*step_commands.summaries(), *self.commands]))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return self.commands.get(cmd_name) or step_commands.command(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Steps"):
            formatter.write_dl([row for row in step_commands.summaries().items() if row[0] not in self.commands])
        with formatter.section("Commands"):
            formatter.write_dl([(name, command.get_short_help_str(200)) for name, command in self.commands.items()])


@click.group(
    cls=_Commands,
    commands=COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, message="qwpipe %(version)s", help="Print the version.")
def app() -> None:
    """Directional wavelet-packet restoration of seismic and hyperspectral stacks of any size."""


def main() -> None:
    messages.install()
    # Searching the libraries' objects for garbage, as they load and at the exit, would take a quarter of the start-up.
    gc.set_threshold(10**7)
    try:
        app(prog_name="qwpipe")
    except QwpipeError as error:
        sys.exit(f"Error: {error}")
    finally:
        gc.freeze()
