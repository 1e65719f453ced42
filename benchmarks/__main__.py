"""Measure everything, or the named parts, and print Markdown tables."""

import argparse
import importlib
import os
import platform
from importlib.metadata import version

PARTS = "first_call speed guided structural fitting stream scaling gradients calibration methods".split()

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
parser.add_argument("--particles-python", help="the Python of an environment with `particles`, for its ratios")
parser.add_argument("--returns", help="a CSV file with a header, whose last column holds returns of mean zero")
options = parser.parse_args()
parts = options.parts or PARTS
if set(parts) - set(PARTS) or ({"speed", "guided"} & set(parts) and options.particles_python is None):
    parser.error(f"name parts from {', '.join(PARTS)}; speed and guided need --particles-python")

# Several processes use a GPU in turn, so none may reserve it. A pinned BLAS kernel would slow the NumPy peers.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(name, None)
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {version('jax')}")
for part in parts:
    importlib.import_module(f"benchmarks.{part}").main(options)
