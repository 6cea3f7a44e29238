# Your own log density: wpcg run problem=model problem.file=my_model.py problem.function=log_density
_target_: wpcg.problems.densities.file.model_file
file: null # a Python file; it is run, as an import would run it
function: null # a log density, a Pyro model, or a function that returns a wpcg.Problem
parameters: null # for each that is not a scalar on the whole line: shape, bounds, init
joint: null # blocks of several numbers, such as [beta, [a, b]]
data: null # a table; each column goes to the argument of its name
arguments: null # values for other arguments
pyro: false # whether the function is a Pyro model
