"""How y depends on the model's mean. To the sampler, every likelihood is a normal one with a precision for each row."""

from tlmtl.likelihoods.amounts import Amounts
from tlmtl.likelihoods.base import Likelihood, Working
from tlmtl.likelihoods.counts import NegativeBinomial
from tlmtl.likelihoods.family import Family, LogisticFamily
from tlmtl.likelihoods.normal import Normal
from tlmtl.likelihoods.ordered import Ordered
from tlmtl.likelihoods.polya_gamma import PolyaGamma

FAMILIES: dict[str, type[LogisticFamily]] = {"count": NegativeBinomial, "positive": Amounts, "ordered": Ordered}

__all__ = [
    "FAMILIES",
    "Amounts",
    "Family",
    "Likelihood",
    "LogisticFamily",
    "NegativeBinomial",
    "Normal",
    "Ordered",
    "PolyaGamma",
    "Working",
]
