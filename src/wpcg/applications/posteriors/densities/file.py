"""A model in the user's own Python file: the ``model`` problem of the command line."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch

from wpcg.applications.posteriors.densities.build import (
    as_data,
    bind,
    model,
    signature,
    warn_of_misspelling,
)
from wpcg.applications.posteriors.densities.runtime import Precision, explain
from wpcg.core.errors import InputError
from wpcg.core.imports import SourceLoader, keeping_source, source_of
from wpcg.core.links import Link
from wpcg.core.problem import Problem
from wpcg.tables.files import Source, existing_file, joint_hash
from wpcg.tables.read import read_table
from wpcg.tables.table import listed

_MODULE = "wpcg_model_file"


@keeping_source()
def model_file(
    file: str | None = None,
    function: str | None = None,
    parameters: dict[str, Any] | None = None,
    joint: list[Any] | str | None = None,
    data: str | None = None,
    arguments: dict[str, Any] | None = None,
    pyro: bool = False,
) -> Problem:
    """The problem that ``function`` in the Python ``file`` defines.

    Args:
        file: It is run, as an import would run it.
        function: A log density, a Pyro model, or a function that returns a ``Problem``. It may be
            left out if the file defines only one.
        parameters: As in ``wpcg.model``.
        joint: As in ``wpcg.model``.
        data: A table whose columns go to the arguments of the same names.
        arguments: Values for other arguments.
        pyro: Whether the function is a Pyro model.
    """
    if file is None:
        raise InputError("Name the model: problem.file=my_model.py problem.function=log_density")
    path, source = existing_file(file).resolve(), None if data is None else Source(data)
    name, found = _choose(vars(module := _run(path)), function, path.name)
    known, required, takes_any = signature(found)
    parameters, arguments = parameters or {}, arguments or {}
    if not takes_any and (unknown := [key for key in arguments if key not in known]):
        raise InputError(f"arguments has {unknown[0]!r}, but {name} takes {listed(known, 20)}.")
    if both := [key for key in arguments if key in parameters]:
        raise InputError(f"{both[0]!r} is in both parameters and arguments.")
    others = [key for key in known if key not in parameters and key not in arguments]
    table = None if source is None else read_table(source, expect=others)
    hashes = [_hash(module), *([source.sha256] if source else [])]
    given, notes = bind(others, table)
    missing = [key for key in required if key in others and key not in given]
    tensors = given | {key: as_data(value) for key, value in arguments.items()}
    problem: Problem
    if pyro:
        from wpcg.applications.posteriors.densities.pyro_model import from_pyro

        if parameters:
            raise InputError("A Pyro model declares its own parameters: leave parameters out.")
        if missing:
            raise InputError(f"{name} needs {listed(missing)}: give data or arguments.")
        problem = from_pyro(found, joint=joint, **tensors)
    elif parameters or missing:
        warn_of_misspelling(missing, given, table)
        problem = model(found, parameters, data=tensors, joint=joint)
    else:
        problem = _built(name, found, given | arguments)
    problem.notes = (*notes, *problem.notes)
    problem.name = path.stem
    problem.data_hash = _fingerprint(problem, [*hashes, *map(_hash, _neighbours(path))])
    return problem


def _run(file: Path) -> ModuleType:
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # so that it can import the files beside it
    dtype, loader = torch.get_default_dtype(), SourceLoader(_MODULE, str(file))
    sys.modules[_MODULE] = module = ModuleType(_MODULE)  # a dataclass looks its module up
    module.__file__, module.__loader__ = str(file), loader
    try:
        with Precision(torch.zeros((), dtype=torch.float64)):  # or its data would be rounded
            loader.exec_module(module)
        return module
    except (Exception, SystemExit) as error:
        undecodable = "null bytes" in str(error) or "codec can't decode" in str(error)
        advice = " Save it with the encoding UTF-8." if undecodable else ""
        raise InputError(f"Running {file} raised {explain(error)}.{advice}") from error
    finally:
        sys.modules.pop(_MODULE, None)
        if torch.get_default_dtype() != dtype:  # the file changed it
            torch.set_default_dtype(dtype)


def _choose(names: dict[str, Any], wanted: str | None, file: str) -> tuple[str, Callable[..., Any]]:
    own = [k for k, v in names.items() if inspect.isfunction(v) and v.__module__ == _MODULE]
    if wanted is None and len(public := [key for key in own if not key.startswith("_")]) == 1:
        wanted = public[0]
    if wanted is None or not callable(names.get(wanted)):
        fault = "Set function" if wanted is None else f"There is no function {wanted!r}"
        raise InputError(f"{fault}: {file} defines {listed(own, 20) or 'none'}.")
    return wanted, names[wanted]


def _built(name: str, function: Callable[..., Any], arguments: dict[str, Any]) -> Problem:
    try:
        problem = function(**arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} raised {explain(error)}.") from error
    if not isinstance(problem, Problem):
        raise InputError(
            f"{name} has no argument left to be a parameter, and does not return a wpcg.Problem. "
            "If it is a Pyro model, set pyro to true."
        )
    return problem


def _neighbours(file: Path) -> list[ModuleType]:
    """The imported modules that lie beside ``file``."""
    modules = {getattr(m, "__dict__", {}).get("__file__"): m for m in sys.modules.values()}
    return [modules[str(p)] for p in sorted(file.parent.glob("*.py")) if str(p) in modules]


def _hash(module: ModuleType) -> str:
    return hashlib.sha256(source_of(module)).hexdigest()


def _fingerprint(problem: Problem, hashes: list[str]) -> str:
    """Of the files, and of V at fixed points: the user's code may read data that we never see."""
    generator = np.random.default_rng(0)
    scores = [
        generator.normal(size=(4, b.dim)) * [[1], [0.1], [1e-3], [1e-6]] for b in problem.blocks
    ]
    points = [Link(*b.interval)(y) for b, y in zip(problem.blocks, scores, strict=True)]
    try:
        values = problem.potential(*map(torch.from_numpy, points)).flatten().tolist()
    except Exception:  # minimize says what is wrong with it
        values = []
    text = " ".join([joint_hash(*hashes), problem.data_hash or "", *(f"{v:.11e}" for v in values)])
    return hashlib.sha256(text.encode()).hexdigest()
