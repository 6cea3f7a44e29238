# Every block moves, seeing the old state.
_target_: wpcg.Parallel
