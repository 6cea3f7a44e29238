# Each block once, in a fresh random order every iteration.
_target_: wpcg.Permutation
