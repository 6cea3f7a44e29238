# Gauss-Southwell: the block of the steepest slope steps next.
_target_: wpcg.Greedy
