# Your own species, by numbers and formulas. docs/species.md explains them.
_target_: wpcg.problems.interacting.custom.custom
potentials: ["r^2 / 2"]  # V for each species, in x, y and r; null for none; inf on an obstacle
kernels: null  # K of the difference: one formula, or a row for each species; a growing K repels
diffusion: entropy  # or porous, none, or a formula h(rho); this and the next four: one, or a list
weight: 1.0  # of the diffusion
exponent: 2.0  # of porous diffusion
limit: null  # the highest density
masses: 1.0
local: null  # cross-diffusion, a formula in rho1, rho2, ... or the names
names: null
dim: null  # null takes the length of lower or upper, or else 2
lower: null  # the corners of a box; null leaves a side open
upper: null
periodic: false  # or true, or one for each axis
init_centers: null  # the mean of each species' normal start
init_sd: 1.0
parameters: {}  # numbers that formulas may name: +problem.parameters.k=2
