# The paper's particle method. Entropy or no internal energy; biased by τ, so never `converged`.
_target_: wpcg.solvers.langevin.Langevin
particles: 1000
batch_size: null  # partners of a particle in interactions; null: all up to 2,000 particles, then 32
