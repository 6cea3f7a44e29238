# @package _global_
# The paper's function approximation, at the widest power of two that keeps `make reproduce` within
# 60 CPU-minutes.
solver: {width: 512}
dtype: float32
