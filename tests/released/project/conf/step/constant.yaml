_target_: wpcg.Constant
tau: 0.1
