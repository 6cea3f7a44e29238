"""From a specification with group terms to a mixed model: its priors, and what it must refuse."""

from collections import Counter
from itertools import combinations

import numpy as np

from wpcg.applications.regression.formulas.design import GroupTerm
from wpcg.applications.regression.mixed.draws import origin
from wpcg.applications.regression.mixed.potential.marginal import find_mode
from wpcg.applications.regression.mixed.potential.model import MixedModel
from wpcg.applications.regression.mixed.potential.nesting import Grouping
from wpcg.applications.regression.mixed.problem import MixedRegression
from wpcg.applications.regression.specification import Specification
from wpcg.core.errors import InputError, warn
from wpcg.core.marginals import Array
from wpcg.tables.words import joined

MIXED_FAMILIES = ("linear", "logistic", "binomial", "poisson", "negative_binomial")
WEAK_SCALE = 2.5  # of the default prior on a group sd, in the family's units of η
MOST_EFFECTS = 12  # of one term: a sweep costs their number to the fifth power
MOST_SQUARES = 3e14  # in noise variances: beyond it, rounding shows in the log posterior
VAGUE = 0.5  # the shape of an inverse-gamma prior below which it cannot hold the noise up


def mixed_model(spec: Specification) -> MixedRegression:
    """The problem that ``glm`` returns for a formula with group terms."""
    if spec.family.name not in MIXED_FAMILIES:
        raise InputError(
            f"Group terms need the {joined(MIXED_FAMILIES, last='or')} family, not "
            f"{spec.family.name}. Choose one of those, or write the grouping column as a "
            "predictor: C(g) for (1 | g)."
        )
    _check_terms(spec)
    unit = spec.family.unit(spec.y, spec.offset, spec.weights)
    terms = [_grouping(spec, term, unit) for term in spec.groups]
    for warning in (warnings := _unidentified(spec, terms)):
        warn(warning)
    spec.warnings += warnings
    spec.notes += [_prior_note(spec, terms), *warnings]
    model = MixedModel(
        spec.X,
        spec.y,
        spec.family,
        spec.priors,
        terms,
        offset=spec.offset,
        weights=spec.weights,
        noise_sd=spec.noise_sd,
        noise_prior=spec.noise_prior,
    )
    mode = find_mode(model)
    if model.gaussian and model.tau(mode.theta) * mode.potential.working.squares > MOST_SQUARES:
        raise InputError(
            f"The groups and predictors give {spec.target!r} all but exactly, so the noise is lost "
            "in rounding. If the outcome is the same throughout a group, fit one row a group, "
            "without the group term."
        )
    return MixedRegression(spec, mode)


def _sizes(spec: Specification, term: GroupTerm) -> Array:
    """How many rows each group stands for."""
    return np.bincount(term.codes, spec.frequencies)


def _check_terms(spec: Specification) -> None:
    effects = Counter((term.factor, name) for term in spec.groups for name in term.names)
    for (factor, name), count in effects.items():
        if count > 1:
            raise InputError(
                f"The formula gives {factor!r} two effects for {name!r}. A term such as (x | g) "
                "has an intercept of its own: write (x | g) alone, or (1 | g) + (0 + x | g)."
            )
    widths = Counter(factor for factor, _ in effects)
    for term in spec.groups:
        if len(term.names) > MOST_EFFECTS:
            raise InputError(
                f"A term gives each group of {term.factor!r} {len(term.names)} correlated effects; "
                f"the limit is {MOST_EFFECTS}. For a category x, write (1 | g) + (1 | g:x)."
            )
        for name, column in zip(term.names, term.Z.T, strict=True):
            if not column.any():
                raise InputError(
                    f"{name!r} is 0 in every row, so it can have no effect by {term.factor!r}."
                )
        width, vague = widths[term.factor], spec.noise_prior and spec.noise_prior[0] < VAGUE
        if vague and ("intercept" in term.names) and _sizes(spec, term).max() <= width:
            size = "one row" if width == 1 else f"no more rows than its {width} effects"
            raise InputError(
                f"Each group of {term.factor!r} has {size}, so the groups' effects cannot be told "
                "from the noise. Leave out that term or its slopes, or give noise_sd."
            )


def _unidentified(spec: Specification, terms: list[Grouping]) -> list[str]:
    """Warnings for sds that only their priors determine."""
    found = []
    for (a, s), (b, t) in combinations(zip(spec.groups, terms, strict=True), 2):
        if set(a.names) & set(b.names) and s.groups == t.groups and s.parents(t) is not None:
            found.append(
                f"{a.factor!r} and {b.factor!r} make the same groups, so the data give only the "
                "sum of their variances. Leave one of them out."
            )
    for term in spec.groups if spec.family.outcome in ("binary", "trials") else ():
        if np.bincount(term.codes, spec.weights).max() <= 1:
            found.append(
                f"Each group of {term.factor!r} has one binary outcome, which says next to nothing "
                "of the groups' sd: that comes from the prior, and the coefficients grow with it. "
                "Leave that term out."
            )
    return list(dict.fromkeys(found))


def _grouping(spec: Specification, term: GroupTerm, unit: float) -> Grouping:
    Z = term.Z - origin(spec, term)
    return Grouping(term.codes, len(term.levels), Z, _prior_scale(spec, Z, unit))


def _prior_scale(spec: Specification, Z: Array, unit: float) -> Array:
    """The default is as weak in any units of the slopes' columns, and at any origin."""
    if spec.group_prior_sd is not None:
        return np.full(Z.shape[1], float(spec.group_prior_sd))
    mean = np.average(Z, 0, spec.frequencies)
    sd = np.sqrt(np.average((Z - mean) ** 2, 0, spec.frequencies))
    varies = np.ptp(Z, 0) > 0
    if varies.all():
        return WEAK_SCALE * unit / np.hypot(mean, sd)
    # Uncentred slopes move a group's intercept by their columns' means.
    reach = np.sqrt(1 + np.sum((mean[varies] / sd[varies]) ** 2))
    return WEAK_SCALE * unit / np.where(varies, sd, np.abs(mean) / reach)


def _prior_note(spec: Specification, terms: list[Grouping]) -> str:
    scales = [
        f"{scale:.3g} for {name}|{group.factor}"
        for group, term in zip(spec.groups, terms, strict=True)
        for name, scale in zip(group.names, term.prior_scale, strict=True)
    ]
    listed = ", ".join(scales) if spec.group_prior_sd is None else f"{spec.group_prior_sd:g}"
    uniform = "; correlations are uniform" * any(term.d > 1 for term in terms)
    centres = [
        f"{name} = {value:.6g} for {group.factor}"
        for group in spec.groups
        for name, value in zip(group.names, origin(spec, group), strict=True)
        if value
    ]
    where = f" They hold for the intercepts at {', '.join(centres)}." * bool(centres)
    return f"Priors on group sds: half-normal with scale {listed}{uniform}.{where}"
