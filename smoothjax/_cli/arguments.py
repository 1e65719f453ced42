"""The command's options."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__
from .errors import InputError
from .limits import MAX_BYTES, MAX_FORECAST, MAX_ROWS

MODELS = {
    "local-level": "a random walk plus noise",
    "local-trend": "a level with a drifting slope",
    "smooth-trend": "the same, with no noise in the level itself",
    "linear-gaussian": "correlated random walks, one for each --column",
    "constant-velocity": "a moving target; one --column for each axis",
    "range-bearing": "the same, from a range and a bearing in radians",
    "stochastic-volatility": "returns whose variance moves",
    "poisson-counts": "counts whose rate moves",
    "paper-linear": "the linear example of Surya (2023)",
    "paper-tanh": "its nonlinear example",
}
OBSERVATIONS = ("normal", "student", "poisson", "negative-binomial")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _whole(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isascii() and text.isdigit() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most:,}")
        return int(text)

    return convert


def _period(text: str) -> float:
    if not (re.fullmatch(r"[0-9]+(\.[0-9]+)?", text) and 2 <= float(text) <= MAX_ROWS):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of steps from 2 to {MAX_ROWS:,}")
    return float(text)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="smoothjax", description="Smooth a state-space model.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"smoothjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="run the paper's examples and the Nile series against exact answers")
    smooth = commands.add_parser(
        "smooth",
        help="fit a model to a table and write the smoothed states",
        description="Fit a model's parameters, print them, and write each state and the signal with their 95% "
        f"intervals.\nA file may hold up to {MAX_BYTES // 10**6} MB and {MAX_ROWS:,} rows.",
        epilog="models:\n"
        + "".join(f"  {name:<24}{text}\n" for name, text in MODELS.items())
        + f"  {'FILE.py:CLASS':<24}your own smoothjax.Model, with from_data or with defaults\n\n"
        "exit status: 0 ok, 1 the result is not ok, 2 bad input",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = smooth.add_argument
    add("file", type=Path, help="a CSV file or other delimited text")
    add("--column", action="append", metavar="NAME", help="the series; repeat it for several (default: the only one)")
    add("--model", default="local-level", help="one of those below (default: local-level)")
    add(
        "--period",
        type=_period,
        action="append",
        default=[],
        metavar="N",
        help="add a season of N steps; may be repeated",
    )
    add(
        "--harmonics",
        type=_whole(1, 200),
        action="append",
        metavar="N",
        help="sine and cosine pairs, for each --period",
    )
    add("--ar", type=_whole(0, 50), default=0, metavar="N", help="add an autoregression of order N")
    add("--observation", type=str.lower, choices=OBSERVATIONS, help="for a level or trend (default: normal)")
    add("--prices", action="store_true", help="the series is of prices: model their log returns")
    add("--covariate", action="append", default=[], metavar="NAME", help="a column of inputs; may be repeated")
    add("--method", type=str.lower, choices=["kalman", "laplace", "particle"], help="(default: the model's own)")
    add("--seed", type=_whole(0, 2**32 - 1), default=0, metavar="N", help="for random numbers (default: 0)")
    add("--forecast", type=_whole(0, MAX_FORECAST), default=0, metavar="N", help="also forecast N steps")
    add("--output", type=Path, metavar="FILE", help="the CSV file to write (default: standard output)")
    add("--plot", type=Path, metavar="FILE", help="a picture to write: .png, .pdf or .svg")
    add("--no-cache", action="store_true", help="neither read nor write compiled code in the user's cache folder")
    add = smooth.add_argument_group("reading the file").add_argument
    add("--where", action="append", default=[], metavar="COLUMN=VALUE", help="keep only such rows; may be repeated")
    add("--missing", action="append", default=[], metavar="VALUE", help="a code for a missing value; may be repeated")
    add("--time", metavar="NAME", help="the column of times, or 'none' to take the rows as evenly spaced")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add("--date-order", choices=["dmy", "mdy"], help="whether the day or the month comes first")
    words = list(sys.argv[1:] if arguments is None else arguments)
    for i in reversed(range(len(words) - 1)):  # argparse would take a code such as -1e30 for an option.
        if words[i] == "--missing" and not words[i + 1].startswith("--"):
            words[i : i + 2] = [f"--missing={words[i + 1]}"]
    return parser.parse_args(words)
