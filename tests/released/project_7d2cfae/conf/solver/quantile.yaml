# Deterministic proximal steps on the quantile functions of 1-D blocks.
_target_: wpcg.Quantile
accuracy: 3.0e-5  # the KL divergence that a marginal's piecewise linear form may cost
