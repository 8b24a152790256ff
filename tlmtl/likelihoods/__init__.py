"""How y depends on the model's mean. To the sampler, every likelihood is a normal one with a precision for each row."""

from tlmtl.likelihoods.base import Likelihood, Working
from tlmtl.likelihoods.normal import Normal

__all__ = ["Likelihood", "Normal", "Working"]
