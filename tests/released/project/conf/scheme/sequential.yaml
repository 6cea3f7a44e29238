_target_: wpcg.Sequential
