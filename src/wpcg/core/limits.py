"""Sizes that are refused before any memory is taken. All are far above real use."""

MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 500_000_000  # rows × columns of a design matrix: 4 GB in float64
MAX_LEVELS = 1_000  # of one categorical predictor
MAX_BLOCKS = 20_000
MAX_DIM = 1_000  # of one block
MAX_PARTICLES = 10_000_000  # of one block
MAX_GRID_CELLS = 2048**2  # of one block
MAX_DRAWN = 30_000_000  # draws × parameters; a sampler holds about ten such arrays
MAX_FLOW_NUMBERS = 200_000_000  # times × cells or particles: 1.6 GB

MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_SHEET_CELLS = 25_000_000  # in the rectangle from A1; each becomes a Python object
MAX_SHEET_MEMORY = 2**31  # bytes, for parsing one sheet
# A file may fill this many bytes, or else this many times its own size.
MAX_UNPACKED, MAX_GROWTH = 2**29, 100

MAX_CONFIG_VALUES = 100_000
MAX_CONFIG_DEPTH = 32  # OmegaConf's recursion ends at about twice that
