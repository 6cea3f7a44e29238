# @package _global_
# The paper's function approximation. Twice this width would take `make reproduce` past an hour.
solver: {width: 256}
dtype: float32
