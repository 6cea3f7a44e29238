"""The families by name. A new one is a file here and an entry in ``FAMILIES``."""

from wpcg.potentials.regression.families.binomial import Binomial
from wpcg.potentials.regression.families.linear import Linear
from wpcg.potentials.regression.families.logistic import Logistic
from wpcg.potentials.regression.families.multinomial import Multinomial
from wpcg.potentials.regression.families.negative_binomial import NegativeBinomial
from wpcg.potentials.regression.families.poisson import Poisson
from wpcg.potentials.regression.families.student_t import StudentT
from wpcg.potentials.regression.family import Family

_ALL = (Logistic(), Poisson(), Linear(), Binomial(), NegativeBinomial(), StudentT(), Multinomial())
FAMILIES: dict[str, Family] = {family.name: family for family in _ALL}
