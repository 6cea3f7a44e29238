"""``glm``: a regression problem from arrays, tensors or a frame."""

from collections.abc import Callable, Sequence
from typing import Any

from wpcg.applications.regression.arguments import Options, check_options, settle_family, specify
from wpcg.applications.regression.base import RegressionModel
from wpcg.applications.regression.checks import check_model
from wpcg.applications.regression.problem import Regression
from wpcg.core.errors import warn
from wpcg.tables.faults import all_at_once


def glm(
    X: Any,
    y: Any = None,
    family: str | None = None,
    prior_sd: float | None = None,
    standardize: bool = True,
    *,
    formula: str | None = None,
    weights: Any = None,
    trials: Any = None,
    group_prior_sd: float | None = None,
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
    na_values: Sequence[object] | None = None,
    init_sd: float | None = None,
    batch_size: int | None = None,
) -> RegressionModel:
    """A Bayesian regression with the linear predictor η = intercept + X·β + offset.

    Its blocks are ``intercept``, one for each coefficient, and the family's own parameters, such
    as ``noise_sd``. A warning says when the prior overrules the data, and names overdispersion,
    separation and collinear columns. A formula with group terms gives a ``MixedRegression``, and
    anything else a ``Regression``.

    Example:
        >>> table = wpcg.read_table("example:warpbreaks")
        >>> problem = wpcg.glm(table, formula="breaks ~ wool * tension")
        >>> summary = wpcg.infer(problem).summary()

    Args:
        X: The predictors: an array or tensor (rows, predictors), a frame, or a table from
            ``read_table``. Text columns are categorical.
        y: The targets, or the name of their column in ``X``. A formula names its own.
        family: ``"logistic"``, ``"binomial"``, ``"multinomial"``, ``"poisson"``,
            ``"negative_binomial"``, ``"linear"`` or ``"student_t"``. By default it is told from a
            formula's outcome, and is logistic without a formula.
        prior_sd: Every coefficient, the intercept included, gets N(0, prior_sd²) on the scale that
            is fitted. With a formula the default is weak whatever the columns' units and
            correlations. Without, it is 2 for a logistic model, and otherwise scaled to the data.
        standardize: Fit predictors of mean 0 and population sd 1.
        formula: Such as ``"y ~ a * b + log(x) + (1 | g)"``, as in lme4 and Bambi.
        weights: How many rows each row stands for: values, or a column's name.
        trials: Those of a binomial outcome, unless a formula has ``p(successes, trials)``.
        group_prior_sd: The scale of the half-normal prior on each group sd.
        prior_df: Use Student-t priors with these degrees of freedom and the same scale.
        intercept: Whether there is one.
        offset: Added to η: values, or a column's name.
        exposure: For counts, what the rate is per; its log is added to η.
        noise_sd: A linear model's σ, if it is known.
        noise_prior: The inverse-gamma (shape, scale) on an unknown σ²; by default nearly 1/σ².
        names: The predictors' names; for an array, x1, x2, ... by default.
        columns: The predictors to use, or a formula's ``.``; by default all other columns.
        drop: Columns to leave out.
        categorical: Columns to take as categories, whatever they hold.
        positive: The value of a logistic target that is 1.
        missing: ``"error"``, or ``"drop"`` to leave out rows with a missing value.
        na_values: Further cells that mark a missing value, such as -999.
        init_sd: Start each coefficient at N(0, init_sd²); None starts near the data.
        batch_size: Rows in a minibatch, for stochastic WPCG; None uses all.
    """
    return build(locals(), lambda options: options["X"], _as_arguments)


def build(
    options: Options, source: Callable[[Options], Any], advise: Callable[[Options], str]
) -> RegressionModel:
    """``glm`` on the data that ``source`` reads. ``advise`` spells options that get past faults."""
    options = dict(options)
    law = check_options(options)
    spec, sample, columns = all_at_once(lambda o: specify(source(o), law, o), options, advise)
    if law is None:
        spec = settle_family(spec, sample, columns, options)
    found, spec.prior_flagged = check_model(spec, sample)
    spec.warnings = [*sample.warnings, *columns.warnings(), *found]
    spec.notes += spec.warnings
    for warning in spec.warnings:
        warn(warning)
    if spec.groups:
        from wpcg.applications.regression.mixed.build import mixed_model

        return mixed_model(spec)
    return Regression(
        spec.design,
        spec.X,
        spec.y,
        spec.family.name,
        spec.priors,
        offset=spec.offset,
        noise_sd=spec.noise_sd,
        noise_prior=spec.noise_prior,
        init_sd=options["init_sd"],
        batch_size=options["batch_size"],
        specification=spec,
        name=f"{spec.family.name.replace('_', ' ')} regression",
        notes=spec.notes,
    )


def _as_arguments(changed: Options) -> str:
    words = [
        f"{key}={value!r}" + " to read_table" * (key == "decimal") for key, value in changed.items()
    ]
    return f"To get past this, pass {', '.join(words)}."
