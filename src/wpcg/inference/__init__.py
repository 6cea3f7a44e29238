"""From mean field to the posterior."""


def applies(problem: object) -> bool:
    """Whether the problem is a statistical model, whose posterior a run should give."""
    hooks = ("posterior_target", "sample_posterior")
    return any(hasattr(problem, hook) for hook in hooks)
