"""Other libraries on the benchmark problems: `python -m benchmarks.peers.with_NAME PROBLEM` prints a line of JSON."""

import argparse
from importlib.metadata import version

from benchmarks import problems, timing


def run(peer, prepare, dtypes, repeats):
    """Measure the problem named on the command line, and print the figures.

    `prepare(problem, dtype)` returns the call to time, which gives the posterior means and the covariances or None.
    `dtypes` lists each problem's precisions, the default first; `repeats` gives each problem's number of warm calls.
    """
    parser = argparse.ArgumentParser(description=f"Time {peer} on one problem.")
    parser.add_argument("problem", choices=list(dtypes))
    parser.add_argument("--dtype", choices=["float32", "float64"])
    args = parser.parse_args()
    problem, dtype = args.problem, args.dtype or dtypes[args.problem][0]
    if dtype not in dtypes[problem]:
        parser.error(f"{peer} runs {problem} in {dtypes[problem][0]} only")

    measured = timing.measure(prepare(problem, dtype), repeats[problem])
    mean, cov = measured.output
    errors = {"error": problems.error(problem, mean)}
    if cov is not None:
        errors["cov_error"] = problems.cov_error(problem, cov)
    timing.emit(peer=peer, version=version(peer), problem=problem, dtype=dtype, **measured.figures(), **errors)
