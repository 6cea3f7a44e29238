# The paper's proximal steps, with the τ that the scheme's theorem recommends.
_target_: wpcg.Theory
scale: 1.0  # times the τ that the theorem of the scheme recommends
