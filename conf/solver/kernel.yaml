# Transport maps over a kernel basis, fitted by Newton's method. Any dimension and internal energy.
_target_: wpcg.solvers.transport.kernel.Kernel
particles: 1000
density: jacobian  # or kde, the paper's estimate
centers: null  # null: as many as the particles can determine
