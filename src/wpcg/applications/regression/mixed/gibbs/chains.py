"""Markov chains for a mixed model, all advanced at once.

An update takes one nest, with the other nests' effects fixed. It moves the nest's covariances
with its effects integrated out, so that an sd near zero is no funnel; then the coefficients,
likewise (Papaspiliopoulos, Roberts and Zanella's collapsed Gibbs sampler); then the effects.
Those integrals are the working model's. Where it is not exact it only proposes, and the true
likelihood accepts or refuses, so the chains always have the true posterior as their limit.
"""

import numpy as np
from torch import Tensor

from wpcg.applications.regression.mixed.gibbs.moves import CrankNicolson, ThetaMove
from wpcg.applications.regression.mixed.gibbs.rows import RowLosses
from wpcg.applications.regression.mixed.potential.marginal import Batched, Mode
from wpcg.applications.regression.mixed.potential.model import Prior
from wpcg.applications.regression.mixed.potential.working import (
    Collapsed,
    Conditional,
    EffectLaw,
    NestModel,
    WorkingModel,
)
from wpcg.core.marginals import Array
from wpcg.core.snapshots import Snapshot, attributes

BLOCK = 8  # coefficients moved at once: more cost fewer passes over the rows, but are refused more
REFRESH = 200  # updates after which η is computed afresh


class LinearChains:
    """Chains for the linear family, which never look at a row: its working model is exact.

    Attributes:
        theta, fixed, effects: The states, as ``MixedModel`` lays them out.
        updates: How many there have been.
    """

    def __init__(self, mode: Mode, chains: int, rng: np.random.Generator) -> None:
        V = mode.potential
        self.model, self.rng, self.updates = (model := V.model), rng, 0
        self._use(V.working)
        self._theta_moves = []
        for nest in model.nests:
            which = [i for t in nest.terms for i in range(model.m)[model.slots[t]]]
            which += [model.m - 1] * (model.has_own and model.gaussian)
            self._theta_moves.append(ThetaMove(rng, which, mode.theta, mode.curvature))
        self._moves: list[CrankNicolson] = [*self._theta_moves]
        spread = np.linalg.cholesky(np.linalg.inv(mode.curvature))
        self.theta = mode.theta + (rng.standard_normal((chains, model.m)) @ spread.T).clip(-1, 1)
        self.fixed, self.effects = V.fixed.repeat(chains, 0), V.effects.repeat(chains, 0)
        for part in self._parts:
            self._draw(part.given(self.effects), model.normal_prior(self.fixed))

    def _use(self, working: WorkingModel) -> None:
        self._parts = [NestModel(working, nest) for nest in self.model.nests]

    def update(self) -> None:
        """Update the next nest."""
        k, prior = self.updates % len(self._parts), self.model.normal_prior(self.fixed, self.rng)
        self._update(k, self._parts[k].given(self.effects), prior)
        self.updates += 1

    def _update(self, k: int, law: Conditional, prior: Prior) -> None:
        marginal = law.at(self.fixed)
        self._walk(self._theta_moves[k], marginal.log_density)
        self._draw(law, prior)

    def _walk(self, move: ThetaMove, density: Batched) -> None:
        """A few Metropolis steps of θ."""
        current = density(self.theta)
        for _ in range(1 + len(move.which)):
            theta, ratio = move.propose_theta(self.theta)
            proposed = density(theta)
            move.tune(accepted := move.accept(proposed - current + ratio))
            self.theta = np.where(accepted[:, None], theta, self.theta)
            current[accepted] = proposed[accepted]

    def _draw(self, law: Conditional, prior: Prior) -> None:
        """The coefficients and one nest's effects, afresh from the working model."""
        joint, inside = law.collapse(self.theta, prior), law.part.nest.inside
        self.fixed = joint.fixed(self.rng.standard_normal((*self.fixed.shape, 1)))
        scores = self.rng.standard_normal((len(self.theta), 1, len(inside)))
        self.effects[:, inside] = joint.effects(self.fixed, scores)

    def observe(self) -> None:
        """Note the present states for the next ``adapt``."""

    def adapt(self, thetas: Array) -> None:
        """Refit the proposals to draws of θ and to the states observed."""
        for move in self._moves:
            if isinstance(move, ThetaMove):
                move.refit(thetas)

    def tune(self, tuning: bool) -> None:
        for move in self._moves:
            move.tuning = tuning

    def snapshot(self) -> Snapshot:
        return {
            "own": attributes(self, "theta", "fixed", "effects", "updates"),
            "moves": [{k: v for k, v in vars(move).items() if k != "rng"} for move in self._moves],
            "rng": self.rng.bit_generator.state,
        }

    def restore(self, snapshot: Snapshot) -> None:
        vars(self).update(snapshot["own"])
        self.rng.bit_generator.state = snapshot["rng"]
        for move, tuned in zip(self._moves, snapshot["moves"], strict=True):
            vars(move).update(tuned)


class GeneralChains(LinearChains):
    """Chains for any family. Each proposal is made in the working model's normal scores."""

    def __init__(self, mode: Mode, chains: int, rng: np.random.Generator) -> None:
        super().__init__(mode, chains, rng)
        model = self.model
        self._rows = RowLosses(model, self.fixed, self.effects, self.theta)
        self._fixed_moves = [
            [CrankNicolson(rng) for _ in range(0, model.p, BLOCK)] for _ in model.nests
        ]
        self._effect_moves = [{t: CrankNicolson(rng) for t in nest.terms} for nest in model.nests]
        self._centred_moves = [
            ThetaMove(rng, list(range(model.m)[slot]), mode.theta, mode.curvature)
            for slot in model.slots
        ]
        self._own_move = ThetaMove(rng, [model.m - 1], mode.theta, mode.curvature)
        self._moves += [*self._centred_moves, self._own_move]
        for fixed, effects in zip(self._fixed_moves, self._effect_moves, strict=True):
            self._moves += [*fixed, *effects.values()]
        self._sums, self._observed = np.zeros((3, model.rows)), 0
        self._means: Array | None = None  # around which the working model was last refitted

    def _update(self, k: int, law: Conditional, prior: Prior) -> None:
        nest = law.part.nest
        self._move_theta(k, law)
        joint = law.collapse(self.theta, prior)
        scores = joint.effect_scores(self.fixed, self.effects.take(nest.inside, 1))
        for block in range(len(self._fixed_moves[k])):
            self._move_fixed(k, joint, scores, prior, block)
        for t in reversed(nest.terms):
            self._move_effects(k, joint, scores, t)
            self._move_centred(t)
        if self.model.has_own:
            self._move_own()
        if self.updates % REFRESH == REFRESH - 1:
            self._rows.refresh(self.fixed, self.effects, self.theta)

    def _with(self, k: int, inside: Array, step: Array | None = None) -> tuple[Array, Tensor]:
        """All effects and η, if nest ``k`` had these effects and the coefficients took ``step``."""
        index, effects = self.model.nests[k].inside, self.effects.copy()
        effects[:, index] = inside
        return effects, self._rows.moved(k, inside - self.effects.take(index, 1), step)

    def _move_theta(self, k: int, law: Conditional) -> None:
        """The covariances move, and the effects follow with their scores unchanged."""
        model, move, marginal = self.model, self._theta_moves[k], law.at(self.fixed)

        def density(at: EffectLaw, effects: Array) -> Array:
            """Of θ given the scores, but for the likelihood."""
            prior = model.covariance_density(at.covariances) - model.penalty(
                effects, at.covariances
            )
            return prior - at.L.log_det()

        at = marginal(self.theta)
        scores = at.L.whiten(self.effects.take(law.part.nest.inside, 1)[:, None]) - at.mean
        current = density(at, self.effects)
        for _ in range(len(move.which)):
            theta, ratio = move.propose_theta(self.theta)
            at = marginal(theta)
            effects, eta = self._with(k, at.L.backward(at.mean + scores)[:, 0])
            proposed = density(at, effects)
            accepted = self._rows.try_chains(eta, theta, ratio + proposed - current, move)
            move.tune(accepted)
            self.theta = np.where(accepted[:, None], theta, self.theta)
            self.effects[accepted], current[accepted] = effects[accepted], proposed[accepted]

    def _move_fixed(
        self, k: int, joint: Collapsed, scores: Array, prior: Prior, block: int
    ) -> None:
        """Some coefficients move, and the effects follow with their scores unchanged."""
        move, span = self._fixed_moves[k][block], slice(block * BLOCK, (block + 1) * BLOCK)
        z = joint.fixed_scores(self.fixed)
        z[:, span], ratio = move.propose(z[:, span])
        fixed = joint.fixed(z)
        step, middle = fixed - self.fixed, (fixed + self.fixed)[..., None] / 2
        effects, eta = self._with(k, joint.effects(fixed, scores), step)
        new, old = (self.model.penalty(b, joint.covariances) for b in (effects, self.effects))
        ratio = ratio[:, 0] + np.vecdot(step, prior[1] - (prior[0] @ middle)[..., 0]) - (new - old)
        move.tune(accepted := self._rows.try_chains(eta, self.theta, ratio, move))
        self.fixed = np.where(accepted[:, None], fixed, self.fixed)
        self.effects[accepted] = effects[accepted]

    def _move_effects(self, k: int, joint: Collapsed, scores: Array, t: int) -> None:
        """Each group of term ``t`` moves by itself, and the groups within it follow."""
        model, nest, move = self.model, self.model.nests[k], self._effect_moves[k][t]
        finer, term = nest.terms[: nest.terms.index(t) + 1], model.terms[t]
        start, shape = nest.spans[nest.columns.index((t, 0))].start, (-1, term.d, term.groups)
        span, z = slice(start, start + term.d * term.groups), scores.copy()
        own = scores[:, 0, span].reshape(shape)
        moved, ratio = move.propose(own)
        z[:, 0, span] = moved.reshape(len(z), -1)
        effects, eta = self._with(k, joint.effects(self.fixed, z))
        states = {s: (model.of_term(effects, s), model.of_term(self.effects, s)) for s in finer}
        for s, (new, old) in states.items():
            penalty = joint.covariances[s].penalty
            ratio -= nest.lift(penalty(new) - penalty(old), s, t)
        move.tune(accepted := self._rows.try_groups(eta, self.theta, ratio, move, t))
        for s, (new, old) in states.items():
            np.copyto(old, new, where=nest.spread(accepted, t, s)[:, None])
        np.copyto(own, moved, where=accepted[:, None])

    def _move_centred(self, t: int) -> None:
        """One covariance, given its effects: good where the working model is at its worst."""
        model, move = self.model, self._centred_moves[t]
        effects = model.of_term(self.effects, t)
        scatter = effects @ effects.mT

        def density(theta: Array) -> Array:
            covariances = model.covariances(theta, [t])
            spread = (covariances[t].precision * scatter).sum((1, 2))
            return model.covariance_density(covariances) - spread / 2

        self._walk(move, density)

    def _move_own(self) -> None:
        move, density = self._own_move, self.model.own_density
        theta, ratio = move.propose_theta(self.theta)
        ratio = ratio + density(theta) - density(self.theta)
        move.tune(accepted := self._rows.try_chains(self._rows.eta, theta, ratio, move))
        self.theta = np.where(accepted[:, None], theta, self.theta)

    def observe(self) -> None:
        self._sums += self._rows.means(self.theta)
        self._observed += 1

    def adapt(self, thetas: Array) -> None:
        super().adapt(thetas)
        self._refit(self._sums / self._observed)
        self._sums, self._observed = np.zeros_like(self._sums), 0

    def _refit(self, means: Array) -> None:
        self._means = means
        self._use(WorkingModel.around(self.model, *means))

    def snapshot(self) -> Snapshot:
        """It is taken between windows, when no states have been observed."""
        rows = attributes(self._rows, "eta", "_loss")
        return super().snapshot() | {"rows": rows, "means": self._means}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        vars(self._rows).update(snapshot["rows"])
        if snapshot["means"] is not None:
            self._refit(snapshot["means"])
