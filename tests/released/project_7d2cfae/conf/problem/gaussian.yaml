# A correlated Gaussian, whose mean-field solution is known in closed form.
_target_: wpcg.problems.paper.gaussian.gaussian
blocks: 3
dim: 1  # of each block
correlation: 0.5  # every off-diagonal entry of the precision matrix, whose diagonal is 1
precision: null  # the matrix in full, in place of blocks and correlation
mean: null  # null is zero
init_mean: 3.0
init_sd: 0.5
black_box: false  # hide the quadratic structure from the solvers
