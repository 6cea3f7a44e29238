"""Time to accuracy beside ADVI and NUTS. Each fit has a process of its own, for its peak memory."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

from tests.benchmarks import cases, table
from tests.benchmarks.memory import peak_mb

FOLDER = Path("outputs/bench")
FITS = {
    "wpcg": "torch_fits.ours",
    "NumPyro ADVI": "jax_fits.numpyro_advi",
    "Pyro ADVI": "torch_fits.pyro_advi",
    "NUTS": "jax_fits.nuts",
}
SMALLER = {"1e6x20": "1e5x20", "1e4x1000": "1e4x100"}  # whose tuning a large case starts from


def _child(name, fit, cap, tuned):
    module, function = FITS[fit].split(".")
    method = getattr(importlib.import_module(f"tests.benchmarks.{module}"), function)
    case = cases.load(name)
    found = method(case, cases.solution(case, FOLDER), float(cap), json.loads(tuned))
    print(json.dumps(found | {"megabytes": peak_mb()}))


def _measure(name, fit, cap, tuned):
    command = [sys.executable, "-m", __spec__.name, name, fit, str(cap), json.dumps(tuned)]
    try:
        limit = cap + 5 if fit == "NUTS" else None  # the others mind the cap themselves
        output = subprocess.check_output(command, timeout=limit, text=True)
    except subprocess.TimeoutExpired:
        return {"seconds": cap, "capped": True}
    return json.loads(output.splitlines()[-1])


def main(names=cases.NAMES, cap=10.0):
    FOLDER.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in names:
        case = cases.load(name)
        cases.solution(case, FOLDER)
        results[name] = row = {"targets": case.targets}
        for fit in FITS:
            source = row if "NumPyro ADVI" in row else results.get(SMALLER.get(name), {})
            # ADVI must be able to run for five times as long as wpcg: a quarter of its cap.
            longer = 20 * row["wpcg"]["seconds"] if fit == "NumPyro ADVI" else 0
            allowed = 2 * cap if fit == "NUTS" else max(cap, longer)
            row[fit] = _measure(name, fit, allowed, source.get("NumPyro ADVI", {}))
            print(name, fit, {k: v for k, v in row[fit].items() if k != "ranked"}, flush=True)
        (FOLDER / "posteriors.json").write_text(json.dumps(results))
    print(table.markdown(results), *table.verdicts(results), sep="\n")
    table.plot(results, FOLDER / "posteriors.png")


if __name__ == "__main__":
    _child(*sys.argv[1:])
