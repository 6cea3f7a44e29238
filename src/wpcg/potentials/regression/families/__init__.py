"""The families by name. A new one is a file here and an entry in ``FAMILIES``."""

from wpcg.potentials.regression.families.linear import Linear
from wpcg.potentials.regression.families.logistic import Logistic
from wpcg.potentials.regression.families.poisson import Poisson

FAMILIES = {family.name: family for family in (Logistic(), Poisson(), Linear())}
