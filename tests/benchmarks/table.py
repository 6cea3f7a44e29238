"""The posterior benchmark as tables, verdicts on its targets, and a plot."""

import math

from tests.benchmarks.cases import TARGET

METHODS = {  # by the answer that they aim at
    "posterior": {
        "infer": "`wpcg.infer`",
        "nuts": "NUTS",
        "full_rank_advi": "Full-rank ADVI",
        "pathfinder": "Pathfinder",
        "laplace": "Laplace",
        "laplace_psis": "Laplace + PSIS",
    },
    "mean_field": {
        "accelerated": "`minimize`",
        "plain": "The paper's iteration",
        "advi": "ADVI",
        "deterministic_advi": "Deterministic ADVI",
        "quadrature": "Gaussian by quadrature",
        "polyhedral": "Polyhedral maps",
    },
}


def _cell(fit, goal):
    """Seconds + compiling (error to mean field, error to the posterior)."""
    if fit is None:
        return ""
    errors = ", ".join("?" if math.isnan(fit[k]) else f"{fit[k]:.2g}" for k in reversed(METHODS))
    seconds = f"{fit['seconds']:.2g}" if fit["seconds"] < 100 else f"{fit['seconds']:.0f}"
    seconds = seconds if fit[goal] <= TARGET else f"missed: {seconds}"
    compiling = f" + {fit['compiling']:.1f}" if fit.get("compiling", 0) >= 0.05 else ""
    return f"{seconds}{compiling} ({errors})" + ("" if fit.get("reliable", True) else " flagged")


def markdown(results):
    lines = []
    for goal, methods in METHODS.items():
        rows = [["Case", *methods.values()], ["---"] * (len(methods) + 1)]
        for name, row in results.items():
            if row.keys() & methods.keys():
                rows.append([f"`{name}`", *(_cell(row.get(m), goal) for m in methods)])
        lines += ["", *(f"| {' | '.join(row)} |" for row in rows)]
    return "\n".join([*lines, "", _cell.__doc__])


def verdicts(results):
    def line(what, met):
        return f"{'met   ' if met else 'MISSED'} {what}"

    for name in (name for name in ("pima", "pima_raw") if name in results):
        ours, nuts = results[name]["infer"], results[name]["nuts"]
        ratio = nuts["seconds"] / ours["seconds"]
        met = ours["posterior"] <= TARGET and ratio >= 5
        yield line(f"{name}: infer 5× sooner than compiled NUTS ({ratio:.2g}×)", met)
    if ours := results.get("1e6x20", {}).get("infer"):
        cost = f"{ours['seconds']:.2g} s, {ours['megabytes']:.0f} MB"
        met = ours["posterior"] <= TARGET and ours["seconds"] < 10 and ours["megabytes"] < 1500
        yield line(f"1e6x20: infer within 10 s and 1,500 MB ({cost})", met)
    for small, large, seconds, megabytes in (
        ("1e5x20", "1e6x20", 30, 1500),
        ("1e4x100", "1e4x1000", 60, math.inf),
    ):
        if small in results and large in results:
            a, b = results[small]["accelerated"], results[large]["accelerated"]
            time, memory = (b[key] / a[key] for key in ("seconds", "megabytes"))
            growth = f"minimize at most 13× {small} (time {time:.3g}×, memory {memory:.3g}×)"
            yield line(f"{large}: {growth}", max(time, memory) <= 13)
            within = b["seconds"] <= seconds and b["megabytes"] <= megabytes
            cost = f"{b['seconds']:.2g} s, {b['megabytes']:.0f} MB"
            yield line(f"{large}: minimize within {seconds} s, {megabytes} MB ({cost})", within)


def plot(results, path):
    from matplotlib.figure import Figure

    results = {name: row for name, row in results.items() if "infer" in row}
    figure = Figure(figsize=(8, 1.5 + 0.5 * len(results)), layout="constrained")
    axes = figure.subplots()
    for k, (method, label) in enumerate(METHODS["posterior"].items()):
        axes.plot([], [], "o", color=f"C{k}", label=label.strip("`"))
        for place, row in enumerate(results.values()):
            fit = row[method]
            style = {"marker": "o" if fit["posterior"] <= TARGET else "x", "ms": 6 if k else 9}
            axes.plot(fit["seconds"], place + 0.12 * (k - 2.5), color=f"C{k}", **style)
    axes.plot([], [], "x", color="gray", label="did not get there")
    axes.set(xscale="log", xlabel=f"seconds to within {TARGET} sd of the posterior, once compiled")
    axes.set_yticks(range(len(results)), list(results))
    axes.set_yticks([place + 0.5 for place in range(len(results) - 1)], minor=True)
    axes.tick_params("y", which="both", length=0)
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    axes.grid(axis="y", which="minor")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)
