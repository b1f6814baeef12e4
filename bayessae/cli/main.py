"""The ``bayessae`` command. It imports the rest of the package only once it has work to do."""

import argparse
import io
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bayessae import FitWarning, InputError, __version__
from bayessae.errors import optional
from bayessae.interrupts import TERMINATING, interruptible

_READING = ("sheet", "header", "encoding", "delimiter", "decimal")


def _parser() -> argparse.ArgumentParser:
    """Describe the commands demo, init and run."""
    parser = argparse.ArgumentParser(prog="bayessae", description="Small area estimation, Bayesian and frequentist.")
    parser.add_argument("--version", action="version", version=f"bayessae {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="map North Carolina's infant deaths, in an HTML report")
    demo.add_argument("--output", type=Path, metavar="FOLDER", help="default: a new folder, bayessae-demo")

    init = commands.add_parser("init", help="write a starter analysis file from your tables' columns")
    init.add_argument(
        "data",
        type=Path,
        nargs="+",
        metavar="DATA",
        help="the survey's table, then any of covariates, or of boundaries",
    )
    init.add_argument(
        "--area", metavar="COLUMN", help="the area key, or its columns with commas between (default: a guess)"
    )
    init.add_argument("--outcome", metavar="COLUMN", help="what to estimate (default: a guess)")
    init.add_argument(
        "--output", type=Path, default=Path("analysis.toml"), metavar="FILE", help="default: analysis.toml"
    )
    for name in _READING:
        init.add_argument(f"--{name}", type=int if name == "header" else str, help="for a file that is ambiguous")

    run = commands.add_parser("run", help="carry out an analysis file, and write its report")
    run.add_argument("analysis", type=Path, metavar="FILE")
    run.add_argument(
        "--output", type=Path, metavar="FOLDER", help="default: as the file says, or FILE-output beside it"
    )
    run.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    return parser


def _carry_out(options: argparse.Namespace) -> None:
    """Import what the chosen command needs, and run it."""
    if options.command == "demo":
        from bayessae.cli.demo import run_demo

        run_demo(options.output)
    elif options.command == "init":
        from bayessae.cli.starter import write_starter

        reading = {name: getattr(options, name) for name in _READING}
        write_starter(options.data, options.output, options.area, options.outcome, reading)
    else:
        from bayessae.cli.run import run

        with ExitStack() as stack:
            if options.scheduler:
                stack.enter_context(optional("distributed", "dask").Client(options.scheduler, timeout=10))
            run(options.analysis, options.output)


@contextmanager
def _stopped_by_signals() -> Iterator[None]:
    """Treat a hang-up or a request to terminate as Ctrl-C, so that unfinished files are cleared away.

    A signal that is ignored, as under ``nohup``, stays ignored.
    """
    with ExitStack() as stack:
        for number in TERMINATING:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                usual = signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, usual)
        with interruptible((signal.SIGINT, *TERMINATING)):
            yield


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. Bad input gives one line on standard error, and no traceback."""
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):  # Redirected output may be in a code page that lacks a name's letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _stopped_by_signals(), warnings.catch_warnings():
            warnings.simplefilter("default", FitWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            _carry_out(options)
    except (InputError, OSError) as error:
        print(f"bayessae: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("bayessae: out of memory. Ask for fewer draws or replicates, or use a larger machine.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        with suppress(OSError):  # The terminal may be gone.
            print("bayessae: interrupted", file=sys.stderr)
        return 130
    return 0
