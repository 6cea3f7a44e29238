# Convex without quadratic growth: V = Σ x_j^power / power + coupling / 2 · Σ (x_i − x_j)².
_target_: wpcg.problems.paper.flat.flat
blocks: 3
power: 8  # even; the higher, the flatter the minimum
coupling: 1.0
