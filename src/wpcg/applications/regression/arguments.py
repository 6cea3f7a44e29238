"""From the arguments of ``glm`` to a ``Specification``: family, sample and priors."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from wpcg.applications.regression.collinearity import Collinearity
from wpcg.applications.regression.default_priors import choose_noise_prior, choose_priors
from wpcg.applications.regression.families import FAMILIES
from wpcg.applications.regression.families.poisson import Poisson
from wpcg.applications.regression.formulas import sample as samples
from wpcg.applications.regression.formulas.design import Term, fit_design
from wpcg.applications.regression.formulas.positive_class import numeric_binary_target
from wpcg.applications.regression.formulas.sample import Sample
from wpcg.applications.regression.potential.family import FALSE_ALARMS, OVERDISPERSED, Family
from wpcg.applications.regression.potential.priors import Priors
from wpcg.applications.regression.problem import scale_note
from wpcg.applications.regression.specification import Specification
from wpcg.core.errors import InputError, check_choice, check_positive
from wpcg.tables import arrays
from wpcg.tables.arrays import check_size

Options = dict[str, Any]  # the arguments of ``glm``
EXTRAS = ("offset", "exposure", "weights", "trials")
# The family for each kind of outcome, and how a note describes that kind.
USUAL = {
    "binary": ("logistic", "has two values"),
    "trials": ("binomial", "gives successes in trials"),
    "count": ("poisson", "holds counts"),
    "real": ("linear", "holds measurements"),
    "classes": ("multinomial", "holds more than two classes"),
}
LARGE = 10  # whole numbers that never fall below it are measurements, unless they vary as counts do


def check_options(options: Options) -> Family | None:
    """The family, or None if the outcome is to decide it."""
    name = options["family"]
    if name is None and options["formula"] is None:
        name = "logistic" if options["trials"] is None else "binomial"
    check_choice("missing", options["missing"], ("error", "drop"))
    for key in ("standardize", "intercept"):
        if not isinstance(options[key], bool | np.bool_):
            raise InputError(f"{key} must be True or False, not {options[key]!r}.")
    for key in ("noise_sd", "group_prior_sd"):
        if options[key] is not None:
            check_positive(key, options[key])
    if name in (None, "auto"):
        return None
    check_choice("family", name, tuple(FAMILIES))
    return _checked(FAMILIES[name], options)


def _checked(family: Family, options: Options) -> Family:
    """An option that the family would ignore is refused."""
    for key in sorted({key for other in FAMILIES.values() for key in other.options}):
        if options[key] is not None and key not in family.options:
            owners = [name for name, other in FAMILIES.items() if key in other.options]
            also = f" (and to {', '.join(owners[1:])})" * (len(owners) > 1)
            raise InputError(
                f"{key} belongs to the {owners[0]} family{also}, but family is {family.name}."
            )
    if options["noise_sd"] is not None and options["noise_prior"] is not None:
        raise InputError("Give noise_sd (known noise) or noise_prior (unknown), not both.")
    return family


def specify(
    X: Any, family: Family | None, options: Options
) -> tuple[Specification, Sample, Collinearity]:
    """With no ``family``, the usual one for the outcome stands in until ``settle_family``."""
    sample = _sample(X, family, options)
    family = family or _checked(FAMILIES[USUAL[sample.outcome or ""][0]], options)
    samples.check_target(sample, family.outcome)
    samples.check_offset(sample, family.outcome)
    intercept = () in sample.coding.formula.terms if sample.coding else bool(options["intercept"])
    if not sample.terms and not intercept:
        raise InputError("There is nothing to fit: no predictor and no intercept.")
    if options["group_prior_sd"] is not None and not sample.groups:
        raise InputError("group_prior_sd needs a formula with a group term, such as (1 | g).")
    for key in ("init_sd", "batch_size"):
        if options[key] is not None and sample.groups:
            raise InputError(f"{key} does not apply to a model with group terms.")
    if sample.classes and "offset" in sample.extras:
        raise InputError("The multinomial family takes no offset.")
    values = sample.values if sample.terms else np.empty((len(sample.y), 0))
    frequencies = sample.extras.get("weights")
    if frequencies is not None and (frequencies % 1).any():
        sample.warnings.append(
            "The weights are not whole numbers. Each is taken as a count of rows, so the intervals "
            f"are those of {frequencies.sum():,.6g} rows; that is wrong for survey or "
            "precision weights."
        )
    design, matrix = fit_design(
        sample.terms, values, intercept, options["standardize"], frequencies
    )
    samples.check_columns(sample, design, matrix)
    columns = Collinearity(design, matrix, frequencies)
    return _with_priors(sample, columns, family, options), sample, columns


def _sample(X: Any, family: Family | None, options: Options) -> Sample:
    y, names = options["y"], options["names"]
    if options["formula"] is None and y is None:
        raise InputError("Give the outcome, y, or a formula such as formula='y ~ x'.")
    if (
        options["formula"] is None
        and isinstance(y, str)
        and " ~ " in y
        and y not in getattr(X, "columns", ())
    ):
        raise InputError(f"{y!r} looks like a formula: give it as formula.")
    extras = {key: options[key] for key in EXTRAS if options[key] is not None}
    # An option that belongs to one kind of outcome says which it is.
    hinted = (
        f
        for f in FAMILIES.values()
        for key in f.options
        if key != "batch_size" and options[key] is not None
    )
    family = family or next(hinted, None)
    outcome = family.outcome if family else None
    plain = all(
        options[k] is None for k in ("formula", "columns", "drop", "categorical", "na_values")
    )
    plain = plain and options["missing"] == "error" and outcome in ("binary", "count", "real")
    if plain and (sample := _from_arrays(X, y, extras, names, str(outcome), options["positive"])):
        return sample
    from wpcg.applications.regression.formulas.select import Choice, select_sample
    from wpcg.tables.table import as_table

    choice = Choice(**{field.name: options[field.name] for field in fields(Choice)})
    return select_sample(as_table(X, names), y, outcome, extras, choice)


def _with_priors(
    sample: Sample, columns: Collinearity, family: Family, options: Options
) -> Specification:
    y, offset = sample.y, samples.total_offset(sample.extras, sample.where)
    weights, trials = sample.extras.get("weights"), sample.extras.get("trials")
    rows, design = len(y) if weights is None else weights.sum(), columns.design
    if trials is not None:
        y, weights = y / trials, trials * (1 if weights is None else weights)
    unknown_noise = family.outcome == "real" and options["noise_sd"] is None
    wide, weak = len(design.sd) + unknown_noise > rows, options["formula"] is not None
    priors, note = choose_priors(
        columns, y, family, offset, weights, options["prior_sd"], options["prior_df"], weak, wide
    )
    if sets := len(sample.classes[1:]):
        check_size(len(y), sets * len(design.sd))
        priors = Priors(np.tile(priors.loc, sets), np.tile(priors.scale, sets), priors.df)
    noise = None
    if unknown_noise:
        noise = choose_noise_prior(options["noise_prior"], family.unit(y, offset, weights), wide)
    given = {key: options[key] for key in ("offset", "exposure") if options[key] is not None}
    spec = Specification(
        design,
        columns.X,
        y,
        family,
        priors,
        offset=offset,
        weights=weights,
        trials=trials,
        classes=sample.classes,
        groups=sample.groups,
        group_prior_sd=options["group_prior_sd"],
        noise_sd=options["noise_sd"],
        noise_prior=noise,
        target=sample.target,
        offset_columns={key: v if isinstance(v, str) else None for key, v in given.items()},
        coding=sample.coding,
        notes=[scale_note(design, options["standardize"]), note, *sample.notes],
    )
    names = spec.names + spec.auxiliary_names
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"The model would have two parameters named {name!r}. Rename that column, or leave "
                "it out with drop."
            )
    return spec


def settle_family(
    spec: Specification, sample: Sample, columns: Collinearity, options: Options
) -> Specification:
    """Say which family the outcome gave. Whole numbers are judged by their spread about a fit."""
    name, reason = USUAL[spec.family.outcome]
    if isinstance(poisson := spec.family, Poisson):
        eta = spec.model.eta(torch.from_numpy(spec.model.mode[0])).numpy()
        ratio, chance = poisson.spread(spec.y, eta, spec.weights, spec.model.size)
        more = ratio > OVERDISPERSED and chance < FALSE_ALARMS
        large = spec.y.min() >= LARGE
        less = ratio < 1 / OVERDISPERSED and chance > 1 - FALSE_ALARMS
        spread = f"vary {ratio:.3g} times as much as Poisson counts would"
        if spec.offset is None and (less or (large and (more or ratio < 1 / 2))):
            name, reason = "linear", f"holds whole numbers that {spread}"
        elif more:
            name, reason = "negative_binomial", f"holds counts that {spread}"
        if name != poisson.name:
            spec = _with_priors(sample, columns, _checked(FAMILIES[name], options), options)
    spec.notes.insert(
        1, f"The family is {name}, since {spec.target} {reason}. Set family to choose another."
    )
    return spec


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
    if arrays.is_labelled(X) or any(isinstance(v, str | int) for v in given.values()):
        return None
    if not set(extras) <= {"offset", "exposure"}:
        return None
    matrix = arrays.as_matrix(X)
    rows, width = matrix.shape
    check_size(rows, width, "X")
    vectors = {name: arrays.as_vector(name, value, rows) for name, value in given.items()}
    if not all(map(arrays.is_numeric, (matrix, *vectors.values()))):
        return None
    if names is not None and len(names) != width:
        raise InputError(f"names has {len(names)} entries, but X has {width} columns.")
    names = [f"x{j + 1}" for j in range(width)] if names is None else names
    if not vectors.get("exposure", np.ones(1)).all():  # such rows are to be left out
        return None
    target = vectors.pop("y").astype(float)
    for role, values in vectors.items():
        arrays.check_finite(role, values, arrays.by_index)
    sample = Sample([Term(str(name)) for name in names], matrix, target, extras=vectors)
    if outcome == "binary":
        arrays.check_finite("y", target, sample.where)
        sample.y, note = numeric_binary_target("y", target, positive, sample.where)
        sample.notes += [note] if note else []
    return sample
