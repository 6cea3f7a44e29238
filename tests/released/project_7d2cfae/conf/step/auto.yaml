# A τ for each block, with safeguarded acceleration.
_target_: wpcg.Auto
