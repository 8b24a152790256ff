"""What a chain will hold in memory."""

from tlmtl import backend
from tlmtl.bayes.design import Design
from tlmtl.bayes.kernel import AdditiveKernel
from tlmtl.kernels.principal import most_axes

ROW_BYTES, COMPONENT_BYTES = 300, 36  # that a sweep holds for a row, and for each of its components


def require_room(design: Design, kernel: AdditiveKernel, n_centres: int, rank: int) -> None:
    """For Φ at its widest, and for a sweep at this rank."""
    n_records = len(design.records)
    n_axes = min(len(kernel.explicit_variances()) + n_centres * kernel.is_curved, most_axes(n_records))
    backend.require_memory(
        4 * n_records * n_axes + len(design) * (ROW_BYTES + COMPONENT_BYTES * rank),
        f"A fit of {len(design):,} rows at rank {rank}",
        "Fit on a sample of the rows, lower max_rank or n_landmarks, or fit TensorLSSVR on a Dask DataFrame.",
    )
