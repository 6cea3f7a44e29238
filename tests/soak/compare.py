"""How a run folder or an MLflow store differs from that of an undisturbed command."""

import json
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from wpcg.pipeline.record import folders

# These tell when and where a run was made, and by which attempts.
STORY = ("run.log", "config.yaml", "provenance.json")
TIMED = ("figures/convergence.png", "checkpoint.npz")
FACTS = ("status", "message", "objective", "iterations", "metrics", "warnings", "notes", "id")


def files_of(folder):
    return {p.relative_to(folder).as_posix(): p for p in folder.rglob("*") if p.is_file()}


def content(name, path):
    """What must repeat of a file."""
    if name == folders.SUMMARY:
        summary = json.loads(path.read_bytes())
        return [summary[key] for key in FACTS], sorted(summary["files"])
    if name == folders.HISTORY:
        return pd.read_csv(path, dtype=str).drop(columns="seconds").sort_index(axis=1).to_csv()
    return None if name in (*STORY, *TIMED) else path.read_bytes()


def differences(folder, calm):
    found, expected = files_of(folder), files_of(calm)
    faults = [f"{name} is lost" for name in expected.keys() - found.keys()]
    faults += [f"{name} is left over" for name in found.keys() - expected.keys()]
    faults += [
        f"{name} differs"
        for name in found.keys() & expected.keys()
        if content(name, found[name]) != content(name, expected[name])
    ]
    return sorted(faults + (folders.changed_files(folder) if folders.SUMMARY in found else []))


def sweep_differences(folder, calm):
    def facts(sweep):
        record = folders.read_record(sweep)
        jobs = [folders.read_job(sweep, job["number"]) for job in record["jobs"]]
        ranking = pd.read_csv(sweep / "ranking.csv", dtype=str)
        return {
            "files": sorted(files_of(sweep)),
            "status": (record["status"], record["message"]),
            "jobs": [(job["status"], job["run"]) for job in jobs],
            "ranking": ranking[[name for name in ranking if "seconds" not in name]].to_csv(),
        }

    found, expected = facts(folder), facts(calm)
    return [f"{key}: {found[key]}, not {v}" for key, v in expected.items() if found[key] != v]


def mirrored(root):
    """Each active MLflow run as ((its folder, its sweep's), state, curves, artifacts), by SQL."""
    with closing(sqlite3.connect(root / folders.DATABASE)) as store:
        homes = dict(store.execute("SELECT run_uuid, value FROM tags WHERE key = 'wpcg.folder'"))
        runs = "SELECT run_uuid, status, artifact_uri FROM runs WHERE lifecycle_stage = 'active'"
        for number, state, uri in store.execute(runs).fetchall():
            tags = dict(store.execute("SELECT key, value FROM tags WHERE run_uuid = ?", [number]))
            points = store.execute(
                "SELECT key, step, value FROM metrics WHERE run_uuid = ?", [number]
            )
            curves = Counter(p for p in points if "seconds" not in p[0] and np.isfinite(p[2]))
            copies = files_of(Path(uri.removeprefix("file://")))
            # MLflow's own half-made copies, which it neither lists nor serves.
            copies = {k: p for k, p in copies.items() if ".artifact.uploading." not in k}
            yield (
                (homes.get(number), homes.get(tags.get("mlflow.parentRunId"))),
                state,
                curves,
                copies,
            )


def store_differences(root, calm):
    found, expected = list(mirrored(root)), {run[0]: run for run in mirrored(calm)}
    counts = Counter(run[0] for run in found)
    faults = [
        f"{name} is there {counts[name]} times"
        for name in {*expected, *counts}
        if counts[name] != (name in expected)
    ]
    for name, state, curves, copies in (run for run in found if run[0] in expected):
        _, calm_state, calm_curves, calm_copies = expected[name]
        if state != calm_state:
            faults.append(f"{name} is {state}, not {calm_state}")
        if odd := (curves - calm_curves) + (calm_curves - curves):
            faults.append(f"{name} differs in the points {sorted(odd)[:4]}")
        if odd := copies.keys() ^ calm_copies.keys():
            faults.append(f"{name} differs in having the artifacts {sorted(odd)}")
        faults += [
            f"{name} has a stale copy of {file}"
            for file, path in copies.items()
            if name[0].startswith("runs/")
            and (own := root / name[0] / file).exists()
            and path.read_bytes() != own.read_bytes()
        ]
    return [f"MLflow: {fault}" for fault in sorted(faults)]
