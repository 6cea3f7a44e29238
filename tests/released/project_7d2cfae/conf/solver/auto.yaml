# The fastest solver that takes the problem, on its default settings.
_target_: null
