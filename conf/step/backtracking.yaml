# The paper's proximal steps, with a τ found by a line search on F. It needs no L.
_target_: wpcg.Backtracking
tau: 1.0  # the first search starts from twice this
gain: 0.01  # the share by which τ must beat its half
halvings: 30  # the most in one search
