"""Runs a mixed model's chains, names their draws, and checks the fit against the data."""

from typing import Any

import numpy as np
import torch

from wpcg.applications.posteriors.inference.mixing import MIXED
from wpcg.applications.posteriors.inference.posterior import Posterior
from wpcg.applications.regression.mixed.draws import (
    FAR,
    MixedDraws,
    covariance_names,
    distance,
    effect_names,
    origin,
    parameter_names,
)
from wpcg.applications.regression.mixed.gibbs.sample import (
    LEAST_EFFECT_ESS,
    LEAST_ESS,
    GibbsRun,
    sample,
)
from wpcg.applications.regression.mixed.potential.marginal import Mode
from wpcg.applications.regression.mixed.potential.model import MixedModel
from wpcg.applications.regression.specification import Specification
from wpcg.core.errors import warn
from wpcg.core.marginals import Array

DISPERSION_ROWS, DISPERSION_DRAWS = 20_000, 100  # the most in the check of dispersion


def sample_posterior(
    spec: Specification, mode: Mode, draws: int, seed: int, effort: float, bar: Any
) -> Posterior:
    """See ``MixedRegression.sample_posterior``."""
    model = mode.potential.model
    bar.unit = " updates"
    bar.set_description_str("Gibbs sampling", refresh=False)
    run = sample(mode, draws, np.random.default_rng(seed), effort, bar.update)
    chains, length = run.theta.shape[:2]
    posterior = Posterior({}, "collapsed Gibbs sampling", _far_columns(spec) + _faults(spec, run))
    posterior.diagnostics = {
        "r_hat": max(run.mixing.r_hat, run.effect_mixing.r_hat),
        "least_ess": run.mixing.ess,
        "updates": run.updates,
    }
    if (total := chains * length) < draws:
        posterior.notes.append(
            f"There are {total:,} draws, not {draws:,}, so that {model.q:,} effects fit in memory."
        )
    kept = slice(None) if total <= draws else np.linspace(0, total - 1, draws).round().astype(int)
    posterior.chains, posterior.ess = (chains, None) if total <= draws else (0, run.mixing.ess)
    coefficients, theta, effects = (
        values.reshape(total, -1)[kept] for values in (run.coefficients, run.theta, run.effects)
    )
    covariances, origins = model.covariances(theta), [origin(spec, term) for term in spec.groups]
    spreads = [covariances[t].natural(at) for t, at in enumerate(origins)]
    columns = np.column_stack([spec.original(coefficients), *spreads, *model.own(theta)]).T.copy()
    posterior.draws = dict(zip(parameter_names(spec), torch.from_numpy(columns), strict=False))
    for t, term in enumerate(spec.groups):
        values = model.of_term(effects, t)
        for a in origins[t].nonzero()[0].tolist():
            values[:, 0] -= float(origins[t][a]) * values[:, a]
        for a, name in enumerate(effect_names(term)):
            posterior.draws[name] = torch.from_numpy(values[:, a])
            posterior.labels[name] = [f"{name}[{level}]" for level in term.levels]
            posterior.hidden.append(name)
    if posterior.reliable:
        # These concern the model and not the draws, so they leave ``reliable`` alone.
        named = MixedDraws.of(spec, posterior)
        for caution in _prior_pull(named, model, theta) + _misfit(named.draws(DISPERSION_DRAWS)):
            warn(caution)
            posterior.notes.append(caution)
    return posterior


def _far_columns(spec: Specification) -> list[str]:
    """Chains that all start in one mode cannot show that there is another."""
    return [
        f"{name!r} lies {sds:.0f} sds from zero, so the posterior of its slopes by {term.factor!r} "
        "can have a second mode, which the chains would miss. Centre that column, or leave out "
        "group_prior_sd."
        for term in spec.groups
        for name, sds in zip(term.names, distance(spec, term)[1], strict=True)
        if sds > 2 * FAR and spec.group_prior_sd is not None
    ]


def _faults(spec: Specification, run: GibbsRun) -> list[str]:
    main, effects = run.shortfalls
    if max(main, effects) <= 1:
        return []
    found, least = (run.mixing, LEAST_ESS) if main > 1 else (run.effect_mixing, LEAST_EFFECT_ESS)
    names = parameter_names(spec)
    if main <= 1:
        names = [
            f"{n}[{level}]" for t in spec.groups for n in effect_names(t) for level in t.levels
        ]
    return [
        f"The Markov chains have not mixed, least of all in {names[found.coordinate]!r}: R̂ is "
        f"{found.r_hat:.3g} (at most {MIXED} passes), and they are worth {found.ess:.0f} "
        f"independent draws (at least {least} pass). Give each slope by group a coefficient "
        "too, and leave out terms that the data say little about or that nearly repeat another. "
        "If the model is sound, set effort=5."
    ]


def _prior_pull(draws: MixedDraws, model: MixedModel, theta: Array) -> list[str]:
    """Warnings where a prior has moved a mean by over a posterior sd.

    To first order, taking the prior away moves a mean by its covariance with −log prior's linear
    part. The groups leave far less information for the coefficients than the rows suggest, so the
    check that ignores them can miss this.
    """
    spec, found = draws.spec, []
    fitted, values = draws.fitted, draws.columns(spec.names)
    if draws.count < LEAST_ESS:
        return []
    slope = spec.priors.derivatives(fitted.mean(0))[1]
    moves = np.abs((fitted - fitted.mean(0)) @ slope @ values) / draws.count / values.std(0)
    if moves.max() > 1 and not spec.prior_flagged:
        found.append(
            f"The prior fights the data: it has moved {spec.names[moves.argmax()]!r} by at least "
            f"{moves.max():.2g} posterior sds. Unless that is meant, give a larger prior_sd."
        )
    for t, covariance in model.covariances(theta).items():
        sds, names = covariance.sd, covariance_names(spec.groups[t])
        if (moves := sds.mean(0) * sds.std(0) / model.terms[t].prior_scale ** 2).max() > 1:
            found.append(
                f"The prior fights the data: it has lowered {names[moves.argmax()]!r} by at least "
                f"{moves.max():.2g} posterior sds. Unless that is meant, set "
                f"group_prior_sd={3 * sds.mean(0).max():.1g}."
            )
    return found


def _misfit(draws: MixedDraws) -> list[str]:
    """The family's check of dispersion, given the groups."""
    spec = draws.spec
    if spec.family.auxiliary or draws.count < DISPERSION_DRAWS / 2:
        return []
    rows = np.random.default_rng(0).permutation(len(spec.y))[:DISPERSION_ROWS]
    eta, y = draws.predictor(spec.fitted_rows(), rows), spec.y[rows]
    weights, trials = (None if v is None else v[rows] for v in (spec.weights, spec.trials))
    bends = spec.family.derivatives(torch.from_numpy(eta), torch.from_numpy(y))[1].mean(0).numpy()
    leverage = bends * eta.var(0) * (1 if weights is None else weights)  # the fit's own freedom
    # A row's mean outcome, not the outcome at its mean η, which lies lower for a rare event.
    means = spec.family.mean(eta).mean(0)
    center = np.log(means) - (np.log1p(-means) if spec.family.outcome != "count" else 0)
    misfit = spec.family.misfit(y, center, weights, trials, float(leverage.clip(max=1).sum()))
    return [misfit] if misfit else []
