# The example of section 4.1: the parallel scheme diverges for τ above 2 / ((blocks - 1) alpha - 1).
_target_: wpcg.problems.paper.tightness.tightness
blocks: 10
alpha: 0.5  # the coupling, at least 0 and below 1
start: mixed  # unstable (all ones), slow (sums to zero), or mixed (their sum)
