_target_: wpcg.Auto
