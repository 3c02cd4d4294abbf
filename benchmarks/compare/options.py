"""The command line that the benchmarks share."""

import argparse
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from benchmarks.compare.processes import allow_many_files
from benchmarks.compare.workloads import BenchmarkError


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {text!r}")
    return int(text)


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text).absolute()


def base_parser(module: str, description: str | None, rounds: int = 3) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"python -m benchmarks.{module}",
        description=description,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--rounds", type=positive, default=rounds, help="runs behind each median")
    # Not /tmp, which is often in memory, where a sync costs nothing.
    parser.add_argument("--data-dir", type=_folder, default="/var/tmp", help="where Redis writes")
    parser.add_argument(
        "--stream",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="whether every system streams the model's replies",
    )
    return parser


def run_command(benchmark: Callable[[argparse.Namespace], None], parser: argparse.ArgumentParser) -> None:
    # Unwinding stops the servers and drops the databases.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    allow_many_files()
    try:
        benchmark(parser.parse_args())
    except BenchmarkError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
