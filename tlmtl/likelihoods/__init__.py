"""How y depends on the model's mean. To the fit, every likelihood is a normal one with a precision for each row."""

from tlmtl.likelihoods.amounts import Amounts, Chance
from tlmtl.likelihoods.base import Expected, Likelihood
from tlmtl.likelihoods.binomial import BetaBinomial
from tlmtl.likelihoods.counts import NegativeBinomial
from tlmtl.likelihoods.family import Family, LinkFamily
from tlmtl.likelihoods.normal import Normal
from tlmtl.likelihoods.ordered import Ordered
from tlmtl.likelihoods.quadrature import Quadrature
from tlmtl.likelihoods.softmax import Categorical, Softmax

FAMILIES: dict[str, type[LinkFamily]] = {
    family.name: family for family in (NegativeBinomial, Amounts, BetaBinomial, Ordered, Categorical)
}

__all__ = [
    "FAMILIES",
    "Amounts",
    "BetaBinomial",
    "Categorical",
    "Chance",
    "Expected",
    "Family",
    "Likelihood",
    "LinkFamily",
    "NegativeBinomial",
    "Normal",
    "Ordered",
    "Quadrature",
    "Softmax",
]
