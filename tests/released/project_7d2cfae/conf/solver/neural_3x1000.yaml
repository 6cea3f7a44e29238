# The network of the paper's section 5.1 (logistic). Far slower than `neural`, and no more accurate.
_target_: wpcg.solvers.transport.neural.Neural
particles: 1000
width: 1000
depth: 3
activation: relu
