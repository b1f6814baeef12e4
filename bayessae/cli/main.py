"""The ``bayessae`` command. It imports the rest of the package only once it has work to do."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from bayessae import InputError, __version__


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="bayessae", description="Small area estimation, Bayesian and frequentist.")
    parser.add_argument("--version", action="version", version=f"bayessae {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit the milk data by hierarchical Bayes and by EBLUP")
    demo.add_argument(
        "--output",
        type=Path,
        metavar="FOLDER",
        help="where to write the table and plots (default: a new folder, bayessae-demo)",
    )
    options = parser.parse_args(arguments)
    try:
        from bayessae.cli.demo import run_demo

        run_demo(options.output)
    except (InputError, OSError) as error:
        print(f"bayessae: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("bayessae: interrupted", file=sys.stderr)
        return 130
    return 0
