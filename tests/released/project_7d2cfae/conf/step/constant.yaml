# The paper's proximal steps, with one τ throughout.
_target_: wpcg.Constant
tau: 0.1
