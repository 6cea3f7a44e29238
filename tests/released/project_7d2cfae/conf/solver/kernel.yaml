# Transport maps over a kernel basis, fitted by Newton's method. Any dimension and internal energy.
_target_: wpcg.solvers.transport.kernel.Kernel
particles: 1000
density: jacobian  # or kde, the paper's estimate
centers: null  # null: as many as the particles can determine
inner_tolerance: null  # the residual at which a step's solve stops; null: solve it precisely
inner_decay: polynomial  # at iteration k, times k^-inner_rate; geometric: times inner_rate^k
inner_rate: 0.0
