"""How y depends on the model's mean. To the fit, every likelihood is a normal one with a precision for each row."""

from tlmtl.likelihoods.amounts import Amounts
from tlmtl.likelihoods.base import Expected, Likelihood
from tlmtl.likelihoods.counts import NegativeBinomial
from tlmtl.likelihoods.family import Family, LinkFamily
from tlmtl.likelihoods.normal import Normal
from tlmtl.likelihoods.ordered import Ordered
from tlmtl.likelihoods.quadrature import Quadrature

FAMILIES: dict[str, type[LinkFamily]] = {"count": NegativeBinomial, "positive": Amounts, "ordered": Ordered}

__all__ = [
    "FAMILIES",
    "Amounts",
    "Expected",
    "Family",
    "Likelihood",
    "LinkFamily",
    "NegativeBinomial",
    "Normal",
    "Ordered",
    "Quadrature",
]
