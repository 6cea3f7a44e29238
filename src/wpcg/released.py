"""Module paths of earlier releases. Users' configs, scripts and stored runs still name them."""

import importlib
import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "wpcg.pipeline.cli": "wpcg.cli.main",
    "wpcg.problems.barenblatt": "wpcg.problems.interacting.barenblatt",
    "wpcg.problems.flat": "wpcg.problems.paper.flat",
    "wpcg.problems.gaussian": "wpcg.problems.paper.gaussian",
    "wpcg.problems.logistic": "wpcg.problems.paper.logistic",
    "wpcg.problems.model_file": "wpcg.problems.densities.file",
    "wpcg.problems.pima": "wpcg.problems.paper.pima",
    "wpcg.problems.species": "wpcg.problems.interacting.build",
    "wpcg.problems.table": "wpcg.problems.regression.table",
    "wpcg.problems.tightness": "wpcg.problems.paper.tightness",
    "wpcg.report.animation": "wpcg.plots.animation",
    "wpcg.solve": "wpcg.driver.minimize",
}


def current_target(target: str) -> str:
    """Today's spelling of a ``_target_``, so that both spellings identify the same run."""
    module, _, name = target.rpartition(".")
    return f"{MOVED[module]}.{name}" if module in MOVED else target


class Forwarder(MetaPathFinder, Loader):
    """Makes importing an old path give the module at the new one."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
