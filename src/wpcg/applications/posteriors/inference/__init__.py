"""From mean field to the posterior."""


def applies(problem: object) -> bool:
    """Whether the problem is a statistical model, whose posterior a run should give."""
    from wpcg.applications.posteriors.inference.bayesian import BayesianModel

    return isinstance(problem, BayesianModel)
