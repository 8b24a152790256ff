"""Kernel functions, the bases that a fitted model is written in, and the feature maps that it is solved in."""

from tlmtl.kernels.bases import Basis, KernelBasis, LinearBasis, TransformerBasis, row_blocks
from tlmtl.kernels.features import FeatureMap, feature_map, whitening
from tlmtl.kernels.functions import KERNELS, is_transformer, kernel_matrix
from tlmtl.kernels.landmarks import choose_landmarks
from tlmtl.kernels.scaling import Scaling

__all__ = [
    "KERNELS",
    "Basis",
    "FeatureMap",
    "KernelBasis",
    "LinearBasis",
    "Scaling",
    "TransformerBasis",
    "choose_landmarks",
    "feature_map",
    "is_transformer",
    "kernel_matrix",
    "row_blocks",
    "whitening",
]
