"""Every name that wpcg takes from Hydra's private modules. Check these when Hydra is upgraded.

Hydra's public entry point, ``@hydra.main``, owns the process: it exits on an error, and offers no
way to check a sweep's jobs before they start or to read config files in another encoding.
"""

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import get_overrides_dirname
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.hydra import Hydra
from hydra._internal.utils import get_args_parser

__all__ = [
    "Callbacks",
    "ConfigSearchPathImpl",
    "FileConfigSource",
    "Hydra",
    "get_args_parser",
    "get_overrides_dirname",
]
