"""Sizes that are refused before any memory is taken. All are far above real use."""

MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 500_000_000  # rows × columns of a design matrix: 4 GB in float64
MAX_LEVELS = 1_000  # of one categorical predictor
MAX_BLOCKS = 20_000
MAX_DIM = 1_000  # of one block
MAX_PARTICLES = 10_000_000  # of one block
MAX_GRID_CELLS = 2048**2  # of one block
