"""Module paths of earlier releases. Users' configs, scripts and stored runs still name them."""

import importlib
import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PAPER = ("flat", "gaussian", "logistic", "pima", "tightness")
_SPECIES = ("barenblatt", "build", "custom", "gallery")

MOVED = {
    "wpcg.data.read": "wpcg.tables.read",
    "wpcg.driver.evolve.flow": "wpcg.applications.species.flows.flow",
    "wpcg.driver.evolve.passes": "wpcg.applications.species.flows.passes",
    "wpcg.inference.infer": "wpcg.applications.posteriors.inference.infer",
    "wpcg.inference.posterior": "wpcg.applications.posteriors.inference.posterior",
    "wpcg.pipeline.cli": "wpcg.cli.main",
    "wpcg.problems.barenblatt": "wpcg.applications.species.barenblatt",
    "wpcg.problems.model_file": "wpcg.applications.posteriors.densities.file",
    "wpcg.problems.regression.build": "wpcg.applications.regression.build",
    "wpcg.problems.regression.table": "wpcg.applications.regression.table",
    "wpcg.problems.species": "wpcg.applications.species.build",
    "wpcg.problems.table": "wpcg.applications.regression.table",
    "wpcg.report.animation": "wpcg.plots.animation",
    "wpcg.solve": "wpcg.driver.minimize",
    "wpcg.solvers.free": "wpcg.solvers.particles",
    "wpcg.solvers.langevin": "wpcg.solvers.sde",
    **{f"wpcg.problems.{name}": f"wpcg.applications.paper.{name}" for name in _PAPER},
    **{f"wpcg.problems.paper.{name}": f"wpcg.applications.paper.{name}" for name in _PAPER},
    **{f"wpcg.problems.interacting.{n}": f"wpcg.applications.species.{n}" for n in _SPECIES},
    **{
        f"wpcg.problems.densities.{name}": f"wpcg.applications.posteriors.densities.{name}"
        for name in ("build", "file", "pyro_model")
    },
}
# Packages that are gone, which Python must still pass through on its way to a moved module.
_GONE = ("wpcg.data.", "wpcg.driver.evolve.", "wpcg.inference.", "wpcg.problems.")
_EMPTIED = {path.rpartition(".")[0] for path in MOVED if path.startswith(_GONE)}


def current_target(target: str) -> str:
    """Today's spelling of a ``_target_``, so that both spellings identify the same run."""
    module, _, name = target.rpartition(".")
    return f"{MOVED[module]}.{name}" if module in MOVED else target


class Forwarder(MetaPathFinder, Loader):
    """Makes importing an old path give the module at the new one."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name not in MOVED and name not in _EMPTIED:
            return None
        return importlib.util.spec_from_loader(name, self, is_package=name in _EMPTIED)

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
