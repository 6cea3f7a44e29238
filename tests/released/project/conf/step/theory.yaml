_target_: wpcg.Theory
scale: 1.0  # times the τ that the theorem of the scheme recommends
