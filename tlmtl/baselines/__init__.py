"""The methods that the paper compares with, and a search that tunes them."""

from tlmtl.baselines.lssvr import LSSVR, MTLLSSVR
from tlmtl.baselines.mlmtl import ConvexMLMTL, NonConvexMLMTL
from tlmtl.baselines.naive import SeasonalNaive, TaskMean
from tlmtl.baselines.tuning import Tuned

__all__ = ["LSSVR", "MTLLSSVR", "ConvexMLMTL", "NonConvexMLMTL", "SeasonalNaive", "TaskMean", "Tuned"]
