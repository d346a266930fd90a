"""The ``torchtr`` command.

`main` parses the line and runs one of `commands`, with errors and warnings worded for a terminal by
`console`. `arguments` has the flags that commands share, and `outputs` guards the files they write.
"""

from __future__ import annotations

import argparse
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from torchtr import __version__
from torchtr.cli.commands import COMMANDS
from torchtr.cli.console import Console, Status

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    Parameters
    ----------
    argv
        The arguments after the program's name. By default, those of the process.
    """
    try:
        args = _build_parser().parse_args(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:  # argparse has printed help or a usage error
        return int(stop.code or 0)
    console = Console(args)
    try:
        with console.showing_warnings(), _terminating_as_ctrl_c():
            return int(COMMANDS[args.command].run(args, console))
    except KeyboardInterrupt as interruption:
        console.error(f"interrupted{''.join(f'; {note}' for note in interruption.args)}")
        return int(Status.INTERRUPTED)
    except Exception as error:
        console.error(error)
        return int(Status.FAILED)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(Status.BAD_USAGE, f"torchtr: error: {message} (see `{self.prog} --help`)\n")


def _build_parser() -> argparse.ArgumentParser:
    # With abbreviations allowed, a new flag could break a script that shortens an old one.
    parser = _Parser("torchtr", description="Tensor-ring decomposition.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchtr {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=command.summary, description=command.summary, allow_abbrev=False
        )
        command.add_flags(subparser)
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


@contextmanager
def _terminating_as_ctrl_c() -> Iterator[None]:
    """Schedulers end a job with SIGTERM, which should lose no more than Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():  # only that one gets signals
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
