"""Wasserstein Proximal Coordinate Gradient: minimise a functional of several distributions.

Names are imported on first use, so that ``wpcg --help`` need not wait for torch. Their one list
is the stub ``__init__.pyi``, which type checkers read too.
"""

import sys

import lazy_loader

from wpcg.released import Forwarder

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, Forwarder())  # ahead of any empty folder that an upgrade left behind
