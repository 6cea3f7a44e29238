"""Models with no closed form, on simulated data. Each is written once for Pyro and NumPyro.

``lib`` has that library's ``sample``, ``factor`` and ``dist``, its arrays ``xp``, and ``scan``.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit


def raw_regression(lib):
    """Uncentred predictors whose units lie 10⁴ apart, as in a table as it comes."""
    rng, n = np.random.default_rng(1), 200
    height, male = rng.normal(170, 8, n), rng.integers(0, 2, n)
    X = np.column_stack([np.ones(n), height, male, height * male, height**2])
    y = lib.array(-6e4 + 500 * height + 4000 * male + rng.normal(0, 18_000, n))
    beta = lib.sample("beta", lib.dist.Normal(lib.xp.zeros(5), 1e6).to_event(1))
    sigma = lib.sample("sigma", lib.dist.HalfCauchy(1e4))
    lib.sample("y", lib.dist.Normal(lib.array(X) @ beta, sigma), obs=y)


def small_logistic(lib):
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(25), rng.normal(size=(25, 3))])
    y = lib.array(rng.uniform(size=25) < expit(X @ [0.5, 3, -2, 0]))
    beta = lib.sample("beta", lib.dist.Normal(lib.xp.zeros(4), 5.0).to_event(1))
    lib.sample("y", lib.dist.Bernoulli(logits=lib.array(X) @ beta), obs=y)


def robust_regression(lib):
    rng = np.random.default_rng(3)
    x = rng.normal(size=40)
    y = lib.array(1 + 2 * x + rng.standard_t(2, 40))
    a, b = (lib.sample(name, lib.dist.Normal(0.0, 10.0)) for name in "ab")
    sigma = lib.sample("sigma", lib.dist.HalfNormal(5.0))
    nu = lib.sample("nu", lib.dist.Gamma(2.0, 0.3))
    lib.sample("y", lib.dist.StudentT(nu, a + b * lib.array(x), sigma), obs=y)


def mixture(lib):
    rng, xp = np.random.default_rng(4), lib.xp
    y = np.where(rng.uniform(size=150) < 0.35, rng.normal(-2, 0.8, 150), rng.normal(2, 1.3, 150))
    mu = lib.sample("mu", lib.dist.ImproperUniform(lib.dist.constraints.ordered_vector, (), (2,)))
    lib.factor("prior", lib.dist.Normal(0.0, 5.0).log_prob(mu).sum())
    sigma = lib.sample("sigma", lib.dist.LogNormal(xp.zeros(2), 0.5).to_event(1))
    shares = lib.sample("shares", lib.dist.Dirichlet(3 * xp.ones(2)))
    law = lib.dist.MixtureSameFamily(lib.dist.Categorical(shares), lib.dist.Normal(mu, sigma))
    lib.sample("y", law, obs=lib.array(y))


def garch(lib):
    """The bound on beta moves with alpha."""
    rng, variance, y = np.random.default_rng(5), 1.0, [0.5]
    for _ in range(149):
        variance = 0.4 + 0.35 * (y[-1] - 0.5) ** 2 + 0.4 * variance
        y.append(rng.normal(0.5, variance**0.5))
    y = lib.array(y)
    mu = lib.sample("mu", lib.dist.Normal(0.0, 5.0))
    omega = lib.sample("omega", lib.dist.HalfNormal(2.0))
    alpha = lib.sample("alpha", lib.dist.Uniform(0.0, 1.0))
    beta = lib.sample("beta", lib.dist.Uniform(0.0, 1 - alpha))
    shocks = omega + alpha * (y[:-1] - mu) ** 2
    variances = lib.scan(lambda last, shock: shock + beta * last, 1 + 0 * mu, shocks)
    lib.sample("y", lib.dist.Normal(mu, variances**0.5), obs=y[1:])


def hmm(lib):
    rng, xp, states = np.random.default_rng(6), lib.xp, [0]
    for _ in range(99):
        states.append(states[-1] if rng.uniform() < 0.85 else 1 - states[-1])
    y = lib.array(rng.normal(np.array([3.0, 8.0])[states], 1))
    positive_ordered = lib.dist.constraints.positive_ordered_vector
    mu = lib.sample("mu", lib.dist.ImproperUniform(positive_ordered, (), (2,)))
    lib.factor("prior", lib.dist.Normal(5.0, 3.0).log_prob(mu).sum())
    moves = xp.log(lib.sample("moves", lib.dist.Dirichlet(xp.ones((2, 2))).to_event(1)))
    emitted = lib.dist.Normal(mu, 1.0).log_prob(y[:, None])
    forward = lib.scan(
        lambda last, now: lib.logsumexp(last[:, None] + moves, 0) + now, emitted[0], emitted[1:]
    )
    lib.factor("y", lib.logsumexp(forward[-1], 0))


def latent_gp(lib):
    """Counts whose log rate is a Gaussian process, with an unknown length and height."""
    rng, xp, x = np.random.default_rng(7), lib.xp, np.linspace(-10, 10, 11)
    counts = lib.array(rng.poisson(np.exp(2.5 + 1.2 * np.sin(x / 4))))
    length = lib.sample("length", lib.dist.Gamma(25.0, 4.0))
    height = lib.sample("height", lib.dist.HalfNormal(2.0))
    white = lib.sample("white", lib.dist.Normal(xp.zeros(11), 1.0).to_event(1))
    kernel = height**2 * xp.exp(-lib.array((x[:, None] - x) ** 2) / (2 * length**2))
    f = xp.linalg.cholesky(kernel + 1e-8 * xp.eye(11)) @ white
    lib.sample("counts", lib.dist.Poisson(xp.exp(f)), obs=counts)


def predator_prey(lib):
    """Lotka and Volterra's ODE for the log populations, by 20 Runge-Kutta steps."""
    rng, xp, times = np.random.default_rng(8), lib.xp, np.arange(21.0) * 0.75
    true = solve_ivp(
        lambda _, u: [0.55 - 0.028 * np.exp(u[1]), 0.024 * np.exp(u[0]) - 0.8],
        (0, 15),
        np.log([33.0, 6.0]),
        t_eval=times,
        rtol=1e-9,
    ).y.T
    y = lib.array(true + rng.normal(0, 0.25, true.shape))
    rates = lib.sample("rates", lib.dist.LogNormal(xp.zeros(2), 0.5).to_event(1))
    meetings = lib.sample("meetings", lib.dist.LogNormal(xp.zeros(2) - 3, 1.0).to_event(1))
    first = lib.sample("first", lib.dist.LogNormal(xp.zeros(2) + 2.3, 1.0).to_event(1))
    sigma = lib.sample("sigma", lib.dist.LogNormal(-1.0, 1.0))
    signs = lib.array([0.75, -0.75])  # with the step
    growth, loss = signs * rates, signs * meetings

    def slope(u):
        return growth - loss * xp.exp(xp.flip(u, (0,)))

    def step(u, _):
        a = slope(u)
        b = slope(u + a / 2)
        c = slope(u + b / 2)
        return u + (a + 2 * (b + c) + slope(u + c)) / 6

    lib.sample("y0", lib.dist.Normal(xp.log(first), sigma), obs=y[0])
    lib.sample("y", lib.dist.Normal(lib.scan(step, xp.log(first), y[1:]), sigma), obs=y[1:])


def varying_slopes(lib):
    """Correlated intercepts and slopes of 10 groups."""
    rng, xp, group = np.random.default_rng(9), lib.xp, np.repeat(np.arange(10), 6)
    x, true = rng.normal(size=60), rng.normal([1, -1], [1, 0.5], (10, 2))
    y = lib.array(true[group, 0] + true[group, 1] * x + rng.normal(0, 0.7, 60))
    mean = lib.sample("mean", lib.dist.Normal(xp.zeros(2), 5.0).to_event(1))
    sd = lib.sample("sd", lib.dist.HalfNormal(2 * xp.ones(2)).to_event(1))
    factor = lib.sample("factor", lib.dist.LKJCholesky(2, 2.0))
    white = lib.sample("white", lib.dist.Normal(xp.zeros((10, 2)), 1.0).to_event(2))
    sigma = lib.sample("sigma", lib.dist.HalfNormal(2.0))
    effects = (mean + sd * (white @ factor.T))[group]
    lib.sample("y", lib.dist.Normal(effects[:, 0] + effects[:, 1] * lib.array(x), sigma), obs=y)


MODELS = [
    raw_regression,
    small_logistic,
    robust_regression,
    mixture,
    garch,
    hmm,
    latent_gp,
    predator_prey,
    varying_slopes,
]
