"""``glm``: a regression problem from arrays, tensors or a frame."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wpcg.core.errors import InputError, WpcgWarning, check_choice, check_positive
from wpcg.data import sample as samples
from wpcg.data.design import Term, check_size, fit_design
from wpcg.data.sample import Sample
from wpcg.data.target import numeric_binary_target
from wpcg.potentials.regression.families import FAMILIES
from wpcg.potentials.regression.family import Family
from wpcg.problems.regression.priors import choose_noise_prior, choose_priors, prior_conflict
from wpcg.problems.regression.problem import Regression, scale_note


def glm(
    X: Any,
    y: Any,
    family: str = "logistic",
    prior_sd: float | None = None,
    standardize: bool = True,
    *,
    prior_df: float | None = None,
    intercept: bool = True,
    offset: Any = None,
    exposure: Any = None,
    noise_sd: float | None = None,
    noise_prior: Sequence[float] | None = None,
    names: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    drop: Sequence[str] | None = None,
    categorical: Sequence[str] | None = None,
    positive: object = None,
    missing: str = "error",
    init_sd: float | None = None,
    batch_size: int | None = None,
) -> Regression:
    """A Bayesian regression with the linear predictor η = intercept + X·β + offset.

    Its blocks are ``intercept``, one for each coefficient and, if it is unknown, ``noise_sd``.

    Args:
        X: The predictors: an array or tensor (rows, predictors), a frame, or a table from
            ``read_table``. Text columns are categorical.
        y: The targets, or the name of their column in ``X``.
        family: ``"logistic"`` (P(y = 1) = sigmoid(η)), ``"poisson"`` (rate exp(η)) or
            ``"linear"`` (y ~ N(η, σ²)).
        prior_sd: Every coefficient, the intercept included, gets N(0, prior_sd²) on the scale that
            is fitted. By default 2 for a logistic model, and otherwise scaled to the data.
        standardize: Fit predictors of mean 0 and population sd 1.
        prior_df: Use Student-t priors with these degrees of freedom and the same scale.
        intercept: Whether there is one.
        offset: Added to η: values, or a column's name.
        exposure: For a Poisson model, what the rate is per; its log is added to η.
        noise_sd: A linear model's σ, if it is known.
        noise_prior: The inverse-gamma (shape, scale) on an unknown σ²; by default nearly 1/σ².
        names: The predictors' names; for an array, x1, x2, ... by default.
        columns: The predictors to use; by default all other columns.
        drop: Columns to leave out.
        categorical: Columns to take as categories, whatever they hold.
        positive: The value of a logistic target that is 1.
        missing: ``"error"``, or ``"drop"`` to leave out rows with a missing value.
        init_sd: Start each coefficient at N(0, init_sd²); None starts near the data.
        batch_size: Rows in a minibatch, for stochastic WPCG; None uses all.
    """
    law = check_family(family, exposure, positive, noise_sd, noise_prior)
    check_choice("missing", missing, ("error", "drop"))
    for name, switch in (("standardize", standardize), ("intercept", intercept)):
        if not isinstance(switch, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {switch!r}.")
    extras = {k: v for k, v in (("offset", offset), ("exposure", exposure)) if v is not None}
    choice = {"columns": columns, "drop": drop, "categorical": categorical}
    sample = None
    if missing == "error" and all(value is None for value in choice.values()):
        sample = _from_arrays(X, y, extras, names, law.outcome, positive)
    if sample is None:
        from wpcg.data.select import select_sample
        from wpcg.data.table import as_table

        table = as_table(X, names)
        sample = select_sample(
            table, y, law.outcome, extras, **choice, positive=positive, missing=missing
        )

    samples.check_target(sample, law.outcome)
    shift = samples.total_offset(sample.extras, sample.where)
    samples.check_offset(sample, law.outcome)
    unknown_noise = "noise_sd" in law.options and noise_sd is None
    _check_names(sample.terms, intercept, unknown_noise)
    values = sample.values if sample.terms else np.empty((len(sample.y), 0))
    design, matrix = fit_design(sample.terms, values, bool(intercept), standardize)
    samples.check_columns(sample, design, matrix)
    samples.check_information(sample, law.outcome, matrix.shape[1], unknown_noise)
    priors, prior_note = choose_priors(design, sample.y, law, shift, prior_sd, prior_df)
    if conflict := prior_conflict(design, matrix, sample.y, law, shift, priors):
        sample.warnings.append(conflict)
    for warning in sample.warnings:
        warnings.warn(warning, WpcgWarning, stacklevel=2)
    noise = choose_noise_prior(noise_prior, law.unit(sample.y, shift)) if unknown_noise else None
    problem = Regression(
        design,
        matrix,
        sample.y,
        family,
        priors,
        offset=shift,
        noise_sd=noise_sd,
        noise_prior=noise,
        init_sd=init_sd,
        batch_size=batch_size,
        name=f"{family} regression",
        notes=[scale_note(design, standardize), prior_note, *sample.notes, *sample.warnings],
    )
    problem.offset_columns = {k: v if isinstance(v, str) else None for k, v in extras.items()}
    return problem


def check_family(
    family: str, exposure: object, positive: object, noise_sd: object, noise_prior: object
) -> Family:
    """The family of this name. An option that it would ignore is refused."""
    check_choice("family", family, tuple(FAMILIES))
    given = {"exposure": exposure, "positive": positive, "noise_sd": noise_sd}
    for name, value in (given | {"noise_prior": noise_prior}).items():
        if value is not None and name not in FAMILIES[family].options:
            owners = " or ".join(key for key, other in FAMILIES.items() if name in other.options)
            raise InputError(f"{name} belongs to the {owners} family, but family is {family}.")
    if noise_sd is not None:
        check_positive("noise_sd", noise_sd)
        if noise_prior is not None:
            raise InputError("Give noise_sd (known noise) or noise_prior (unknown), not both.")
    return FAMILIES[family]


def _from_arrays(
    X: Any,
    y: Any,
    extras: Mapping[str, Any],
    names: Sequence[str] | None,
    outcome: str,
    positive: object,
) -> Sample | None:
    """The sample, if everything is already numbers: the path that needs no pandas."""
    given = {"y": y, **extras}
    if samples.is_labelled(X) or any(isinstance(v, str | int) for v in given.values()):
        return None
    matrix = samples.as_matrix(X)
    rows, width = matrix.shape
    check_size(rows, width, "X")
    vectors = {name: samples.as_vector(name, value, rows) for name, value in given.items()}
    if not all(map(samples.is_numeric, (matrix, *vectors.values()))):
        return None
    if names is not None and len(names) != width:
        raise InputError(f"names has {len(names)} entries, but X has {width} columns.")
    names = [f"x{j + 1}" for j in range(width)] if names is None else names
    target = vectors.pop("y").astype(float)
    sample = Sample([Term(str(name)) for name in names], matrix, target, extras=vectors)
    if outcome == "binary":
        samples.check_finite("y", target, sample.where)
        sample.y, note = numeric_binary_target("y", target, positive, sample.where)
        sample.notes += [note] if note else []
    return sample


def _check_names(terms: Sequence[Term], intercept: bool, unknown_noise: bool) -> None:
    if not terms and not intercept:
        raise InputError("There is nothing to fit: no predictor and no intercept.")
    names = [name for term in terms for name in term.columns]
    counts = Counter(["intercept"] * intercept + names + ["noise_sd"] * unknown_noise)
    for name, count in counts.items():
        if count > 1:
            raise InputError(
                f"The model would have two parameters named {name!r}. Rename that column, or leave "
                "it out with drop."
            )
