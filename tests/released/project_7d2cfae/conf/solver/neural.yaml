# Transport maps given by a network, as in the paper. Any dimension and internal energy.
_target_: wpcg.solvers.transport.neural.Neural
particles: 1000
density: jacobian  # or kde, the paper's estimate
width: 32
depth: 2
activation: tanh  # or softplus, relu
inner_tolerance: null  # the residual at which a step's solve stops; null: solve it precisely
inner_decay: polynomial  # at iteration k, times k^-inner_rate; geometric: times inner_rate^k
inner_rate: 0.0
