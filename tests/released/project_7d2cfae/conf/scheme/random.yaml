# Blocks are drawn at random, with replacement.
_target_: wpcg.Random
updates: null  # blocks drawn an iteration (M); null takes the theorem's
