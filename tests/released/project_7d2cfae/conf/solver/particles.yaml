# Free particles, for species without diffusion in any dimension.
_target_: wpcg.solvers.free.Particles
particles: null  # in each block; null: 512 (1,024 on a line), doubled until they are enough
accuracy: 1.0e-3  # error from their number that `converged` allows in a mean or sd, as a share of the sd
