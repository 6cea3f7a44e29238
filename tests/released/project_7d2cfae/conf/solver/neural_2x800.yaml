# The network of the paper's section 5.2 (species). Far slower than `neural`, and no more accurate.
_target_: wpcg.solvers.transport.neural.Neural
particles: 1000
width: 800
depth: 2
activation: relu
