"""The posterior benchmark as a table, verdicts on its targets, and a plot."""

PEERS = ["NumPyro ADVI", "Pyro ADVI", "NUTS"]


def _cell(fit):
    if "megabytes" not in fit:
        return f"over {fit['seconds']:g} s (cap)"
    notes = [f"{fit['error']:.2g}"] if "error" in fit else []
    notes += ["cap"] * fit.get("capped", False) + [f"{fit['megabytes']:.0f} MB"]
    compiling = f" + {fit['compiling']:.1f} s" if "compiling" in fit else ""
    return f"{fit['seconds']:.3g} s{compiling} ({', '.join(notes)})"


def markdown(results):
    head = ["Case", "wpcg", "wpcg to `converged`", "NumPyro ADVI + compiling", *PEERS[1:]]
    rows = [head, ["---"] * len(head)]
    for name, row in results.items():
        ours = row["wpcg"]
        whole = f"{ours['converged_seconds']:.3g} s ({ours['converged_error']:.1g})"
        whole = whole if ours["status"] == "converged" else ours["status"]
        rows.append([f"`{name}`", _cell(ours), whole, *(_cell(row[peer]) for peer in PEERS)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def verdicts(results):
    def line(what, met):
        return f"{'met   ' if met else 'MISSED'} {what}"

    for name, row in results.items():
        ours, advi = row["wpcg"], row["NumPyro ADVI"]
        factor, ratio = 1 if "schools" in name else 5, advi["seconds"] / ours["seconds"]
        never = advi["error"] > row["targets"][1]
        outcome = (
            f"ADVI still at {advi['error']:.2g} after {ratio:.3g}×" if never else f"{ratio:.3g}×"
        )
        met = ours["error"] <= row["targets"][0] and ratio >= factor
        yield line(f"{name}: {factor}× sooner than tuned ADVI ({outcome})", met)
        if "seconds_20000" in advi:
            ratio = advi["seconds_20000"] / ours["seconds"]
            yield line(f"{name}: 3× sooner than 20,000 steps of ADVI ({ratio:.3g}×)", ratio >= 3)
    for small, large, seconds, megabytes in (
        ("1e5x20", "1e6x20", 30, 1500),
        ("1e4x100", "1e4x1000", 60, float("inf")),
    ):
        if small in results and large in results:
            a, b = results[small]["wpcg"], results[large]["wpcg"]
            time, memory = (b[key] / a[key] for key in ("converged_seconds", "megabytes"))
            growth = f"{large}: at most 13× {small} (time {time:.3g}×, memory {memory:.3g}×)"
            yield line(growth, max(time, memory) <= 13)
            within = b["converged_seconds"] <= seconds and b["megabytes"] <= megabytes
            yield line(f"{large}: within {seconds} s, {megabytes} MB", within)


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for k, fit in enumerate(["wpcg", *PEERS]):
        axes.plot([], [], "o", color=f"C{k}", label=fit)
        for place, row in enumerate(results.values()):
            short = row[fit].get("capped") or row[fit].get("error", 0) > row["targets"][k > 0]
            style = {"marker": ">", "mfc": "white"} if short else {"marker": "o"}
            axes.plot(row[fit]["seconds"], place + 0.14 * (k - 1.5), color=f"C{k}", **style)
    axes.plot([], [], ">", color="gray", mfc="white", label="not there yet")
    axes.set(xscale="log", xlabel="seconds to the target error (NUTS: to 1,500 draws)")
    axes.set_yticks(range(len(results)), list(results))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)
