# @package _global_
# The paper's function approximation. At twice this width `make reproduce` takes about an hour.
solver: {width: 128}
dtype: float32
