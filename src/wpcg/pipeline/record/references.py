"""Reference solutions, computed once for all the runs of a problem."""

import pkgutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from wpcg import applications
from wpcg.core.errors import InputError
from wpcg.core.problem import Problem
from wpcg.driver.reference import Reference, reference_solution
from wpcg.pipeline.record import folders, storage
from wpcg.pipeline.record.files import lock_for, write_files


def cached_reference(
    problem: Problem, path: Path, config: Mapping[str, Any] | None = None
) -> Reference | None:
    """The reference in ``path``, computed first if need be. That none exists is stored too.

    Given the problem's ``config``, it is computed from that and not by a solver.
    """
    with suppress(InputError):
        return _read(path)
    with lock_for(path):
        with suppress(InputError):  # another job may have made it meanwhile
            return _read(path)
        found = _independent(problem, config) if config else reference_solution(problem)
        header = {"kind": found.kind, "objective": found.objective} if found else {}
        write_files(
            path.parent, {path.name: storage.pack(found.marginals if found else [], header)}
        )
    return _read(path)


def _independent(problem: Problem, config: Mapping[str, Any]) -> Reference | None:
    if problem.solution is not None:
        return Reference(problem.solution, problem.minimum, "closed form")
    found = (pkgutil.resolve_name(name)(problem, config) for name in applications.REFERENCES)
    return next(filter(None, found), None)


def load_reference(run_dir: str | Path) -> Reference | None:
    """The ρ* that a stored run's ``w2_sq`` was measured against; None if it had none."""
    name = folders.read_versioned(Path(run_dir) / folders.SUMMARY)["info"].get("reference_file")
    return _read(Path(run_dir) / name) if name else None


def _read(path: Path) -> Reference | None:
    header, marginals, _ = storage.read_marginals(path)
    return Reference(marginals, header["objective"], header["kind"]) if marginals else None
