# Deterministic densities in one or two dimensions, on grids that it places and refines itself.
_target_: wpcg.solvers.grid.Grid
cells: null  # across a block's mass along each axis, to begin with; null: 512 in 1-D, 48 in 2-D
accuracy: 2.0e-4  # error from the grid that `converged` allows in a mean or sd, as a share of the sd
max_cells: 262144  # of one block
