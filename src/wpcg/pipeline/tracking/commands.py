from wpcg.cli.sync import main as sync  # noqa: F401
from wpcg.cli.ui import main as ui  # noqa: F401
