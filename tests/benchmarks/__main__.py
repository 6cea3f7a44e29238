"""``make bench``: every benchmark, or those named. Run it on an idle machine."""

import argparse
import importlib

from tests.benchmarks import cases, posteriors

OTHERS = ["species", "particles", "pipeline", "mixed", "suite", "tables", "flows", "workers"]

parser = argparse.ArgumentParser(prog="make bench ARGS=...", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(cases.NAMES + OTHERS)}")
parser.add_argument("--cap", type=float, default=10.0, help="seconds that a peer gets")
options = parser.parse_args()
names = options.names or cases.NAMES + OTHERS
if unknown := set(names) - {*cases.NAMES, *OTHERS}:
    parser.error(f"unknown benchmark {min(unknown)!r}")
if chosen := [name for name in cases.NAMES if name in names]:
    posteriors.main(chosen, options.cap)
for name in (name for name in OTHERS if name in names):
    importlib.import_module(f"tests.benchmarks.{name}").main()
