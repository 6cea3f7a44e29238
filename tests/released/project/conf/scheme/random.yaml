_target_: wpcg.Random
updates: null  # blocks drawn an iteration (M); null takes the theorem's
