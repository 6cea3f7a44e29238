# The paper's proximal steps, with a τ that falls as a power of the iteration.
_target_: wpcg.Decay
tau: 0.1  # of the first iteration
power: 0.5  # τ_k = tau / k^power
