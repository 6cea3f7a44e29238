_target_: wpcg.Parallel
