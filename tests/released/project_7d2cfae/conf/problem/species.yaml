# Charged species in quadratic wells (section 5.2). Each list has one entry a species.
_target_: wpcg.problems.interacting.build.charged_species
alpha: 1.0  # scales every well: V_j = alpha * stiffness_j / 2 * |x - center_j|^2
beta: 1.0  # weight of the diffusion
charges: [1.0, -1.0, 0.5]  # K_ij(y) = Q_i Q_j / 2 * arctan |y|^2; like charges repel
stiffness: [6.0, 7.0, 3.0]
centers: [[3.0, 0.0], [-3.0, -3.0], [3.0, 3.0]]  # their length sets the dimension
diffusion: porous  # porous: h = beta * rho^exponent; entropy: h = beta * rho log rho
exponent: 2.0
quartic: 0.0  # adds quartic * |x|^4 / 4 to every well
init_mean: 0.0  # every species starts as a normal with this mean in each coordinate,
init_sd: 1.0  # and this sd
init_centers: null  # a starting mean for each species, in place of init_mean
