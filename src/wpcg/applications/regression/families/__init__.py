"""The families by name. A new one is a file here and an entry in ``FAMILIES``."""

from wpcg.applications.regression.families.binomial import Binomial
from wpcg.applications.regression.families.linear import Linear
from wpcg.applications.regression.families.logistic import Logistic
from wpcg.applications.regression.families.multinomial import Multinomial
from wpcg.applications.regression.families.negative_binomial import NegativeBinomial
from wpcg.applications.regression.families.poisson import Poisson
from wpcg.applications.regression.families.student_t import StudentT
from wpcg.applications.regression.potential.family import Family

_ALL = (Logistic(), Poisson(), Linear(), Binomial(), NegativeBinomial(), StudentT(), Multinomial())
FAMILIES: dict[str, Family] = {family.name: family for family in _ALL}
