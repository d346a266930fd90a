"""The ``torchtr`` command."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchtr.cli import arguments, complete, decompose, encode, info, reconstruct
from torchtr.cli.console import Console, Status

__all__ = ["main"]

_COMMANDS = {
    "encode": encode,
    "decompose": decompose,
    "complete": complete,
    "info": info,
    "reconstruct": reconstruct,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    Parameters
    ----------
    argv
        The arguments after the program's name. By default, those of the process.
    """
    try:
        args = arguments.build_parser(_COMMANDS).parse_args(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:  # argparse has printed help or a usage error
        return int(stop.code or 0)
    console = Console(args)
    try:
        with console.showing_warnings(), _terminating_as_ctrl_c():
            return int(_COMMANDS[args.command].run(args, console))
    except KeyboardInterrupt as interruption:
        console.error(f"interrupted{''.join(f'; {note}' for note in interruption.args)}")
        return int(Status.INTERRUPTED)
    except Exception as error:
        console.error(error)
        return int(Status.FAILED)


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
