from .core.energies import CustomEnergy as CustomEnergy
from .core.energies import Entropy as Entropy
from .core.energies import PorousMedium as PorousMedium
from .core.errors import InputError as InputError
from .core.errors import WpcgWarning as WpcgWarning
from .core.inexact import Inexact as Inexact
from .core.marginals import Marginal as Marginal
from .core.problem import Block as Block
from .core.problem import Problem as Problem
from .core.result import Checkpoint as Checkpoint
from .core.result import Result as Result
from .core.schemes import Parallel as Parallel
from .core.schemes import Random as Random
from .core.schemes import Sequential as Sequential
from .core.steps import Auto as Auto
from .core.steps import Constant as Constant
from .core.steps import Decay as Decay
from .core.steps import Theory as Theory
from .data.read import read_table as read_table
from .diagnostics.reference import reference_solution as reference_solution
from .diagnostics.wasserstein import w2_squared as w2_squared
from .problems.regression_glm import glm as glm
from .problems.species import charged_species as charged_species
from .problems.species import species as species
from .solve import minimize as minimize
from .solvers.langevin import Langevin as Langevin

__version__: str
