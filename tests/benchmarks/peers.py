"""Other methods on one case, each with the start and the scaling that wpcg gives itself.

On a regression they begin at the mode, whitened by the Hessian there. The schools' mode is far from
their mass, so there all but Laplace's method begin at the best independent Gaussians. Finding the
start is part of their time. Compiling is timed apart, and the search over settings is not counted.
"""

import statistics
import time
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from numpyro.infer.hmc import hmc
from numpyro.optim import Adam
from scipy import optimize, special, stats

from tests.benchmarks import cases

jax.config.update("jax_enable_x64", True)
SCORES = special.ndtri(cases.LEVELS)
KNOTS = np.linspace(-4, 4, 17)  # of a piecewise linear map
RATES = (0.3, 0.1, 0.03, 0.01, 0.003)  # Adam's first; it falls a hundredfold over the run


def timed(function, *arguments):
    started = time.perf_counter()
    value = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - started, value


def compiled(function, *arguments):
    return timed(lambda: jax.jit(function).lower(*arguments).compile())


def energy(point, data):
    """−log p. Rows are computed in single precision, for speed, and summed in double."""
    y, X, sigma = data
    if X is None:
        mu, tau, eta = point[0], jnp.exp(point[1]), point[2:]
        squares = (mu / 5) ** 2 + eta @ eta + jnp.sum(((y - mu - tau * eta) / sigma) ** 2)
        return squares / 2 + jnp.log1p((tau / 5) ** 2) - point[1]
    single = point.astype(X.dtype)
    rows = jax.nn.softplus((1 - 2 * y) * (single[0] + X @ single[1:]))
    return rows.sum(dtype=float) + point @ point / (2 * cases.PRIOR_SD**2)


energies = jax.vmap(energy, (0, None))


def whitened(u, frame):
    data, mode, root, _ = frame
    return energy(mode + root @ u, data)


class Peers:
    def __init__(self, case, at_mode):
        self.case, kind = case, float if case.X is None else jnp.float32
        arrays = case.y, case.X, case.sigma
        self.data = tuple(a if a is None else jnp.asarray(a, kind) for a in arrays)
        self.dim = len(case.y) + 2 if case.X is None else case.X.shape[1] + 1
        self.large, self.start_compiling = len(case.y) >= 10**4, 0.0
        if case.X is None:
            z = np.random.default_rng(0).normal(size=(16, self.dim))
            z = np.concatenate([z, -z]) / np.sqrt(np.mean(z * z, 0))

            def loss(flat):
                mean, logs = flat.reshape(2, -1)
                if at_mode:
                    return energy(mean, self.data)
                return energies(mean + z * jnp.exp(logs), self.data).mean() - logs.sum()

            zero = np.zeros(2 * self.dim)
            self.start_compiling, self.loss = compiled(jax.value_and_grad(loss), zero)
            self.hessian = jax.jit(jax.hessian(energy)) if at_mode else None
        runs = [timed(self._start) for _ in range(5 if len(case.y) < 1000 else 2)]
        self.start_seconds = statistics.median_low(seconds for seconds, _ in runs)
        self.mode, self.root, self.scale = runs[0][1]

    def _start(self):
        if self.case.X is None:
            found = optimize.minimize(
                self.loss, np.zeros(2 * self.dim), jac=True, method="L-BFGS-B"
            )
            mode, logs = found.x.reshape(2, -1)
            hessian = self.hessian(mode, self.data) if self.hessian else np.diag(np.exp(-2 * logs))
        else:
            mode, hessian = cases.laplace(self.case)
        return mode, np.linalg.inv(np.linalg.cholesky(hessian)).T, np.diag(hessian) ** -0.5

    @cached_property
    def frame(self):
        return self.data, *map(jnp.asarray, (self.mode, self.root, self.scale))

    def _finish(self, fit, compiling=0.0):
        seconds, compiling = fit["seconds"] + self.start_seconds, compiling + self.start_compiling
        return fit | {"seconds": seconds, "compiling": compiling}

    def _normal(self, mean, sd):
        return self.case.natural(np.asarray(mean) + np.outer(SCORES, sd)).T

    def _weighted(self, points, log_ratios):
        weights = np.exp(array_stats.psislw(-np.nan_to_num(log_ratios, nan=-np.inf))[0])
        return self.case.natural(points), weights

    def laplace(self, judge):
        found = self._normal(self.mode, np.linalg.norm(self.root, axis=1))
        return self._finish(judge.score(0.0, found))

    def laplace_psis(self, judge):
        """Quasi-random draws from Laplace's Gaussian, with Pareto-smoothed weights."""
        density = jax.jit(jax.vmap(lambda x: -energy(x, self.data)))

        def draw(count, seed):
            u = special.ndtri(stats.qmc.Sobol(self.dim, seed=seed).random(count).clip(1e-12))
            points = self.mode + u @ self.root.T
            logs = density(points) if self.case.X is None else cases.log_density(self.case, points)
            return self._weighted(points, np.asarray(logs) + np.vecdot(u, u) / 2)

        def run(count, seed):
            if self.case.X is None:
                density(np.zeros((count, self.dim)))  # compiled for this shape
            seconds, found = timed(draw, count, seed)
            return seconds, cases.quantiles(*found)

        return self._finish(judge.climb(run, [[2**k] for k in range(8, 16)]))

    def quadrature(self, judge):
        """Regressions only. It finds its own start."""
        if self.case.X is None:
            return None
        return judge.climb(lambda *_: timed(cases.gaussian_mean_field, self.case, 0.01), [[None]])

    def _stochastic(self, judge, shape, place, quantiles):
        """Adam on the ELBO. ``place`` gives the draws' offsets from the centre, and the entropy."""
        pairs = 1 if len(self.case.y) >= 10**5 else 4

        def loss(parameters, key, frame):
            data, mode, root, _ = frame
            z = jax.random.normal(key, (pairs, self.dim), jnp.float32)
            offsets, entropy = place(parameters[1], jnp.concatenate([z, -z]), frame)
            points = mode + root @ parameters[0] + offsets
            return energies(points, data).mean() - entropy

        def fit(key, steps, rate, frame):
            adam = Adam(lambda k: rate * 0.01 ** (k / steps), b2=0.95)

            def step(k, state):
                slope = jax.grad(loss)(adam.get_params(state), jax.random.fold_in(key, k), frame)
                return adam.update(slope, state)

            start = adam.init((jnp.zeros(self.dim), jnp.zeros(shape)))
            return adam.get_params(jax.lax.fori_loop(0, steps, step, start))

        compiling, fast = compiled(fit, jax.random.key(0), 1, 0.1, self.frame)

        def run(setting, seed):
            seconds, (shift, spread) = timed(fast, jax.random.key(seed), *setting, self.frame)
            return seconds, quantiles(self.mode + self.root @ np.asarray(shift), np.asarray(spread))

        ladder = [[(10 * 3**k, rate) for rate in RATES[3 * self.large :]] for k in range(8)]
        return self._finish(judge.climb(run, ladder), compiling)

    def advi(self, judge):
        return self._stochastic(
            judge,
            self.dim,
            lambda logs, z, frame: (z * jnp.exp(logs) * frame[3], logs.sum()),
            lambda mean, logs: self._normal(mean, np.exp(logs) * self.scale),
        )

    def full_rank_advi(self, judge):
        def factor(raw):  # the scaling keeps Adam's noise from adding up along a row
            return jnp.tril(raw, -1) / self.dim**0.5 + jnp.diag(jnp.exp(jnp.diag(raw)))

        return self._stochastic(
            judge,
            (self.dim, self.dim),
            lambda raw, z, frame: (z @ factor(raw).T @ frame[2].T, jnp.trace(raw)),
            lambda mean, raw: self._normal(mean, np.linalg.norm(self.root @ factor(raw), axis=1)),
        )

    def polyhedral(self, judge):
        """Jiang, Chewi and Pooladian's family of increasing piecewise linear maps, under Adam."""
        edges = np.concatenate([[-np.inf], KNOTS[1:-1], [np.inf]])
        masses = np.diff(special.ndtr(edges))

        def mapped(logs, z):
            ramps = z[..., None].clip(edges[:-1], edges[1:]) - np.clip(0, edges[:-1], edges[1:])
            return (ramps * jnp.exp(logs)).sum(-1)

        return self._stochastic(
            judge,
            (self.dim, len(masses)),
            lambda logs, z, frame: (mapped(logs, z) * frame[3], (logs @ masses).sum()),
            lambda mean, logs: (
                self.case.natural(mean + mapped(logs, SCORES[:, None]) * self.scale).T
            ),
        )

    def deterministic_advi(self, judge):
        """Giordano, Ingram and Broderick: 32 fixed draws, and a trust-region Newton method."""

        def loss(flat, z, frame):
            (data, mode, root, scale), (shift, logs) = frame, flat.reshape(2, -1)
            points = mode + root @ shift + z * jnp.exp(logs) * scale
            return energies(points, data).mean() - logs.sum()

        def product(flat, vector, z, frame):
            return jax.jvp(lambda x: jax.grad(loss)(x, z, frame), (flat,), (vector,))[1]

        zero, shape = np.zeros(2 * self.dim), (32, self.dim)
        first, value = compiled(jax.value_and_grad(loss), zero, np.zeros(shape), self.frame)
        second, curvature = compiled(product, zero, zero, np.zeros(shape), self.frame)

        def solve(seed):
            z = np.random.default_rng(seed).normal(size=(16, self.dim))
            if self.dim <= len(z):  # with exact second moments, a Gaussian is fitted exactly
                z = np.linalg.qr(z)[0]
            z = np.concatenate([z, -z]) / np.sqrt(np.mean(z * z, 0))
            settings = {"method": "trust-ncg", "options": {"gtol": 0.02, "maxiter": 30}}
            return optimize.minimize(
                value, zero, (z, self.frame), jac=True, hessp=curvature, **settings
            ).x

        def run(_, seed):
            seconds, flat = timed(solve, seed)
            shift, logs = flat.reshape(2, -1)
            return seconds, self._normal(self.mode + self.root @ shift, np.exp(logs) * self.scale)

        return self._finish(judge.climb(run, [[None]]), first + second)

    def pathfinder(self, judge):
        """BlackJAX's, on four paths whose pooled draws get Pareto-smoothed weights."""
        from blackjax.vi import pathfinder

        count = 64 if self.large else 256  # draws from a path in one call

        def approximate(key, frame):
            start = 2 * jax.random.normal(key, (self.dim,))
            settings = {"num_samples": 25, "maxiter": 10 if self.case.X is not None else 50}
            return pathfinder.approximate(key, lambda u: -whitened(u, frame), start, **settings)[0]

        def sample(key, state, frame):
            u, log_q = pathfinder.sample(key, state, count)
            return u, -jax.vmap(whitened, (0, None))(u, frame) - log_q

        key = jax.random.key(0)
        first, path = compiled(approximate, key, self.frame)
        second, draw = compiled(sample, key, path(key, self.frame), self.frame)

        def pooled(calls, keys):
            states = [path(key, self.frame) for key in keys[:4]]
            parts = [draw(key, states[k % 4], self.frame) for k, key in enumerate(keys[4:])]
            u, ratios = map(np.concatenate, zip(*parts, strict=True))
            return self._weighted(self.mode + u @ self.root.T, ratios)

        def run(calls, seed):
            keys = list(jax.random.split(jax.random.key(seed), 4 + calls))
            seconds, found = timed(pooled, calls, keys)
            return seconds, cases.quantiles(*found)

        return self._finish(judge.climb(run, [[2**k] for k in range(2, 8)]), first + second)

    def nuts(self, judge):
        """NumPyro's, one chain, stopped as soon as its draws are within the target."""
        # Whitened, a regression needs only its step size tuned. The schools need their masses too.
        adapt = self.case.X is None
        warmup, chunk = 300 if adapt else 50, 10 if self.large else 250
        begin, advance = hmc(potential_fn_gen=lambda frame: lambda u: whitened(u, frame))

        def start(key, frame):
            settings = {"step_size": self.dim**-0.25, "adapt_mass_matrix": adapt}
            return begin(jnp.zeros(self.dim), warmup, model_args=(frame,), rng_key=key, **settings)

        def sample(state, frame):
            def step(state, _):
                state = advance(state, model_args=(frame,))
                return state, state.z

            return jax.lax.scan(step, state, length=chunk)

        first, opened = compiled(start, jax.random.key(0), self.frame)
        second, fast = compiled(sample, opened(jax.random.key(0), self.frame), self.frame)

        def run(_, seed):
            total, state = timed(opened, jax.random.key(seed), self.frame)
            parts, due = [], warmup + chunk
            while True:
                seconds, (state, draws) = timed(fast, state, self.frame)
                total, parts = total + seconds, [*parts, np.asarray(draws)]
                if len(parts) * chunk < due and total < judge.cap:
                    continue
                due, kept = 1.1 * due, np.concatenate(parts)[min(warmup, len(parts) * chunk - 1) :]
                found = cases.quantiles(self.case.natural(self.mode + kept @ self.root.T))
                if total >= judge.cap or judge.score(total, found)[judge.goal] <= cases.TARGET:
                    return total, found

        return self._finish(judge.climb(run, [[None]]), first + second)
