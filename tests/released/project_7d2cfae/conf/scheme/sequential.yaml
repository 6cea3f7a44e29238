# Blocks move in order, each seeing the latest state.
_target_: wpcg.Sequential
