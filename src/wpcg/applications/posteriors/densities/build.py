"""``model``: the posterior of a user's own log density."""

import difflib
import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from wpcg.applications.posteriors.densities.checks import check_density
from wpcg.applications.posteriors.densities.density import Density, LogDensity, RecordedPotential
from wpcg.applications.posteriors.densities.parameters import (
    FREE,
    Parameter,
    blocks,
    describe,
    group,
    unpack,
)
from wpcg.applications.posteriors.densities.target import ModelTarget
from wpcg.applications.posteriors.inference.bayesian import BayesianModel
from wpcg.core.errors import InputError, check_count, warn
from wpcg.core.names import entry_names
from wpcg.core.sampling import seeded
from wpcg.driver.result import Result
from wpcg.tables.arrays import check_finite
from wpcg.tables.cells import Cells
from wpcg.tables.table import Table, as_table, listed
from wpcg.tables.words import fold

SHOWN = 50  # numbers in a deterministic site, above which a summary leaves it out
Joint = Sequence[str | Sequence[str]] | str | None


class Model(BayesianModel):
    """The posterior of a log density of named parameters.

    Args:
        derive: From the fitted numbers at one point, the constrained parameters that they stand
            for and any deterministic sites.
    """

    def __init__(
        self,
        log_density: LogDensity,
        parameters: Sequence[Parameter],
        joint: Joint,
        name: str,
        notes: Sequence[str],
        derive: Callable[[dict[str, Tensor]], dict[str, Tensor]] | None = None,
    ) -> None:
        groups = group(parameters, joint)
        self._density = Density(log_density, [p for members, _ in groups for p in members])
        joined = [p.name for members, shared in groups if shared for p in members]
        for caution in check_density(self._density, joined):
            warn(caution)
        self._parameters, self._derive = self._density.parameters, derive
        made = [b for members in group(self._parameters, joint) for b in blocks(*members)]
        if mapped := [p.name.removesuffix(FREE) for p in parameters if p.transform]:
            notes = [
                *notes,
                f"Mean field is fitted through a change of variables: {listed(mapped)}. Their own "
                "values are in problem.sample(result), and in a run's derived.csv.",
            ]
        super().__init__(made, RecordedPotential(self._density), name=name, notes=notes)
        self.artifacts = self._tables if derive else None

    def posterior_target(self) -> ModelTarget:
        free = [p.name for p in self._parameters if p.transform]
        own = [p.name.removesuffix(FREE) if p.transform else p.name for p in self._parameters]

        def named(points: Tensor) -> dict[str, Tensor]:
            values = unpack(self._parameters, points) | self._derived(points)
            values = {name: values[name] for name in [*own, *values] if name not in free}
            target.hidden = [n for n in values if n not in own and values[n][0].numel() > SHOWN]
            return values

        target = ModelTarget(self._density, named)
        return target

    def _derived(self, points: Tensor) -> dict[str, Tensor]:
        if (derive := self._derive) is None:
            return {}
        shapes = {}

        def flat(values: dict[str, Tensor]) -> Tensor:
            derived = derive(values)
            shapes.update({name: (value.shape, value.dtype) for name, value in derived.items()})
            return torch.cat([value.to(points).reshape(-1) for value in derived.values()])

        function = Density(flat, self._parameters)
        function.record(points[[0, -1]])
        with torch.no_grad():
            chunks = points.split(max(2**22 // function.largest, 1))
            found = torch.cat([function.batch(chunk).reshape(len(chunk), -1) for chunk in chunks])
        parts = found.split([shape.numel() for shape, _ in shapes.values()], 1)
        return {
            name: part.reshape(len(points), *shape).to(dtype)
            for (name, (shape, dtype)), part in zip(shapes.items(), parts, strict=True)
        }

    def _tables(self, result: Result) -> dict[str, pd.DataFrame]:
        fitted = {p.name for p in self._parameters}
        draws = {name: value for name, value in self.sample(result).items() if name not in fitted}
        if result.posterior is not None:
            draws = {name: result.posterior.draws.get(name, old) for name, old in draws.items()}
        names = [e for name, value in draws.items() for e in entry_names(name, value.shape[1:])]
        values = np.hstack([x.cpu().double().reshape(len(x), -1) for x in draws.values()])
        columns = {"parameter": names, "mean": values.mean(0), "sd": values.std(0, ddof=1)}
        quantiles = {f"{q:g}%": np.percentile(values, q, axis=0) for q in (2.5, 50, 97.5)}
        return {"derived.csv": pd.DataFrame(columns | quantiles)}

    def sample(self, result: Result, draws: int = 1000, seed: int = 0) -> dict[str, Tensor]:
        """Draws from the mean-field fit, as one tensor (draws, *shape) a parameter or site."""
        check_count("draws", draws)
        check_count("seed", seed, least=0)
        if not isinstance(result, Result) or list(result.marginals) != self.names:
            raise InputError("result must be what wpcg.minimize returned for this problem.")
        generator = seeded(seed)
        points = torch.cat([m.sample(draws, generator) for m in result.marginals.values()], 1)
        return unpack(self._parameters, points) | self._derived(points)


def model(
    log_density: Callable[..., Tensor],
    parameters: Mapping[str, Mapping[str, Any] | None] | None = None,
    *,
    data: Any = None,
    joint: Joint = None,
) -> Model:
    """A posterior from its log density, known up to a constant.

    Args:
        log_density: A torch function of one point that returns one number. An argument without a
            default is a parameter, unless ``data`` supplies it.
        parameters: For each that is not a scalar on the whole line, its ``shape``, its ``bounds``
            (lower, upper) or a ``constraint`` such as ``"simplex"``, ``"ordered"`` or
            ``"covariance"``, and ``init``, a value to start near. None needs a Jacobian.
        data: Values for the other arguments: a dict, a frame, or a table from ``read_table``.
        joint: The blocks of several numbers, whose dependence the fit keeps: each the name of an
            array, or a list of names. Every other number is a block of its own.
    """
    if not callable(log_density):
        raise InputError(f"log_density must be a function, not {log_density!r}.")
    parameters = {} if parameters is None else parameters
    if not isinstance(parameters, Mapping):
        raise InputError("parameters must map names to descriptions, as in {'beta': {'shape': 3}}.")
    known, required, takes_any = signature(log_density)
    name = getattr(log_density, "__name__", "model")
    if not takes_any and (unknown := [key for key in parameters if key not in known]):
        raise InputError(
            f"parameters has {unknown[0]!r}, but the arguments of {name} are {listed(known, 20)}."
        )
    given, notes = bind([key for key in known if key not in parameters], data)
    free = [key for key in known if key in parameters or (key in required and key not in given)]
    described = describe({key: parameters.get(key) for key in [*free, *parameters]})
    if not described:
        raise InputError(f"{name} has no parameters: every argument has a default or is data.")
    if given:
        warn_of_misspelling([key for key in free if key not in parameters], given, data)
        notes.append(f"Parameters: {listed(list(dict.fromkeys([*free, *parameters])), 20)}.")
    transforms = {p.name: p.transform for p in described if p.transform}

    def derive(values: dict[str, Tensor]) -> dict[str, Tensor]:
        return {key.removesuffix(FREE): to(values[key]) for key, to in transforms.items()}

    def density(values: dict[str, Tensor]) -> Tensor:
        own = derive(values)
        plain = {key: value for key, value in values.items() if key not in transforms}
        total = log_density(**plain, **own, **given)
        for (key, to), value in zip(transforms.items(), own.values(), strict=True):
            if isinstance(total, Tensor):  # the checks say what is wrong with anything else
                total = total + to.log_abs_det_jacobian(values[key], value).sum()
        return total

    return Model(density, described, joint, name, notes, derive if transforms else None)


def warn_of_misspelling(undeclared: Iterable[str], given: Iterable[str], data: Any) -> None:
    """An argument that just misses a column's name would silently become a parameter."""
    columns = data if isinstance(data, Mapping) else getattr(data, "columns", ())
    unused = {_identifier(column): column for column in columns}
    for name in given:
        unused.pop(name.casefold(), None)
    for name in undeclared:
        if close := difflib.get_close_matches(name.casefold(), unused, 1, 0.8):
            message = (
                f"The argument {name!r} is fitted as a parameter. If it should be the data "
                f"{unused[close[0]]!r}, spell it so; if not, list it in parameters."
            )
            warn(message)


def _identifier(column: object) -> str:
    return re.sub(r"\W+", "_", fold(column)).strip("_")


def signature(function: Callable[..., Any]) -> tuple[list[str], list[str], bool]:
    """The names of its arguments, those without a default, and whether it takes any other."""
    is_module = isinstance(function, torch.nn.Module)
    try:
        found = inspect.signature(getattr(function, "forward", function) if is_module else function)
    except (TypeError, ValueError) as error:
        raise InputError(f"{function!r} has no named arguments: wrap it in a function.") from error
    arguments = found.parameters.values()
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    required = [a.name for a in named if a.default is a.empty]
    return [a.name for a in named], required, any(a.kind is a.VAR_KEYWORD for a in arguments)


def bind(names: Iterable[str], data: Any) -> tuple[dict[str, Any], list[str]]:
    """The arguments that ``data`` supplies, as tensors; and notes on how they were read."""
    if data is None:
        return {}, []
    if isinstance(data, Mapping):
        return {name: as_data(data[name]) for name in names if name in data}, []
    if not (isinstance(data, Table) or hasattr(data, "columns")):
        raise InputError("data must be a dict, a frame, or a table from wpcg.read_table.")
    table = as_table(data)
    given: dict[str, Any] = {}
    notes = list(table.notes)
    for name in names:
        matches = [c for c in table.columns if c == name] or [
            c for c in table.columns if _identifier(c) == name.casefold()
        ]
        if len(matches) > 1:
            raise InputError(f"The argument {name!r} could be the column {listed(matches)}.")
        if matches:
            given[name] = _column(Cells(table, matches[0]), notes)
        elif name == "data":
            given[name] = {c: _column(Cells(table, c), notes) for c in table.columns}
    if not given:
        raise InputError(
            f"No argument of the function is named after a column of {table.source or 'data'}, "
            f"which has {listed(table.columns, 20)}."
        )
    return given, [*notes, f"Data: {listed(list(given), 20)}."]


def as_data(value: Any) -> Any:
    """An array or a list of numbers as a tensor, floats in float64; anything else as it is."""
    if isinstance(value, Tensor):
        return value.double() if value.is_floating_point() else value
    if isinstance(value, np.ndarray | list | pd.Series | pd.DataFrame):
        try:
            array = np.array(value)
        except (TypeError, ValueError, RuntimeError):  # ragged
            return value
        if array.dtype.kind in "biuf":
            return as_data(torch.from_numpy(array))
    return value


def _column(cells: Cells, notes: list[str]) -> Tensor:
    """Numbers as floats; text as positions among its levels, which can index an array."""
    if (gaps := cells.missing()).any():
        where = cells.table.where(int(gaps.argmax()))
        raise InputError(f"Column {cells.name!r} has a missing value in {where}.")
    if cells.holds_numbers():
        check_finite(cells.name, values := cells.numbers(), cells.table.where)
        notes += cells.notes
        return torch.tensor(values)
    levels, codes = cells.categories()
    notes.append(f"Column {cells.name!r} is numbered from 0 in the order {listed(levels, 20)}.")
    return torch.tensor(codes)
