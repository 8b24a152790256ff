"""The few operations that TensorLy lacks, on its active backend. No other module imports torch or jax.

Every tensor is float64, whatever came in. Where the libraries differ, these functions do not: a failed
factorisation gives NaN everywhere, and callers check for that once.
"""

from __future__ import annotations

import functools
import math
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import scipy.linalg
import scipy.sparse
import tensorly as tl
from threadpoolctl import ThreadpoolController

from tlmtl.memory import free_bytes

Tensor: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

SUPPORTED = ("numpy", "pytorch", "jax")


def name() -> str:
    """The active backend, if it is one that we support."""
    active = tl.get_backend()
    if active not in SUPPORTED:
        raise ValueError(f"TensorLy's {active!r} backend is not supported. Call set_backend with one of {SUPPORTED}.")
    return cast(str, active)


class Placement(NamedTuple):
    """Where a thread computes. TensorLy's backend and that library's default device both belong to the thread."""

    backend: str = "numpy"
    device: str | None = None

    @classmethod
    def current(cls) -> Placement:
        if name() == "pytorch":
            import torch

            return cls("pytorch", str(torch.get_default_device()))
        if name() == "jax":
            import jax

            chosen = jax.config.jax_default_device  # a device cannot be sent to a worker, but its name can
            return cls("jax", f"{chosen.platform}:{chosen.id}" if isinstance(chosen, jax.Device) else chosen)
        return cls(name())

    @contextmanager
    def in_this_thread(self) -> Iterator[None]:
        """Leaving `tl.backend_context` would publish the thread's backend to all others, even if `local_threadsafe`."""
        with ExitStack() as stack:
            if (previous := tl.get_backend()) != self.backend:
                tl.set_backend(self.backend, local_threadsafe=True)
                stack.callback(tl.set_backend, previous, local_threadsafe=True)
            if self.backend == "jax":
                import jax

                stack.enter_context(jax.default_matmul_precision("highest"))  # a GPU would round float32 to TF32
                if self.device:
                    platform, _, number = self.device.partition(":")
                    devices = (one for one in jax.devices(platform) if number in ("", str(one.id)))
                    stack.enter_context(jax.default_device(next(devices)))
            elif self.device and self != Placement.current():
                import torch

                stack.enter_context(torch.device(self.device))
            yield

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        with self.in_this_thread():
            return function(*arguments)


def for_changing_shapes() -> Placement:
    """Where to do work whose shapes keep changing. On a CPU, jax would compile each, and multiply at half the speed."""
    if name() == "jax":
        import jax

        if jax.default_backend() == "cpu":
            return Placement("numpy")
    return Placement.current()


def tensor(array: Any, dtype: type = np.float64) -> Tensor:
    """Put a NumPy array on the backend's default device. It may share memory, so never write to the result."""
    active = name()
    if active == "numpy":
        return np.asarray(array, dtype)
    if active == "pytorch":
        import torch

        return torch.as_tensor(np.require(array, dtype, ["C", "W"]))
    import jax

    if not jax.config.jax_enable_x64:
        raise RuntimeError("jax would round to float32. Call jax.config.update('jax_enable_x64', True) first.")
    return jax.device_put(np.asarray(array, dtype))


def single(values: Tensor) -> Tensor:
    """In single precision."""
    return values.float() if name() == "pytorch" else values.astype(np.float32)


def tensor_type() -> type:
    return type(tl.zeros(0))


def shared_zeros(*shape: int) -> np.ndarray:
    """NumPy zeros that `tensor` need not copy on a CPU: jax takes over only memory that is aligned to 64 bytes."""
    memory = np.zeros(math.prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def indices(array: Any) -> Tensor:
    """Integer positions, for gathering rows."""
    return tensor(array, np.int64)


def is_foreign(values: Tensor) -> bool:
    """Whether this is a NumPy array under another backend, where TensorLy's functions would refuse or convert it."""
    return isinstance(values, np.ndarray) and name() != "numpy"


def to_numpy(values: Tensor) -> np.ndarray:
    """A NumPy copy that owns its memory."""
    return np.array(tl.to_numpy(values))


def as_numpy(values: Tensor) -> np.ndarray:
    """A NumPy array that may share memory, so never write to it. TensorLy's `to_numpy` would copy one."""
    return values if isinstance(values, np.ndarray) else np.asarray(tl.to_numpy(values))


def sparse(matrix: scipy.sparse.sparray) -> Tensor:
    """A sparse matrix whose one use is `matrix @ dense`, with a two-dimensional right side."""
    rows = matrix.tocsr()
    active = name()
    if active == "numpy":
        return rows
    if active == "pytorch":
        import torch

        parts = tensor(rows.indptr, np.int32), tensor(rows.indices, np.int32), tensor(rows.data)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(*parts, size=rows.shape, check_invariants=False)
    from jax.experimental.sparse import BCOO

    entries = rows.tocoo()
    return BCOO((tensor(entries.data), tensor(np.stack(entries.coords, axis=1), np.int32)), shape=rows.shape)


def identity(size: int, like: Tensor) -> Tensor:
    return tl.eye(size, **tl.context(like))


def add_to_diagonal(matrix: Tensor, amount: float | Tensor) -> Tensor:
    """matrix + amount·I for a matrix or a stack of them, overwriting `matrix` if it is a NumPy array."""
    if not isinstance(matrix, np.ndarray):
        return matrix + amount * identity(matrix.shape[-1], matrix)
    np.einsum("...ii->...i", matrix)[:] += amount
    return matrix


def stack(tensors: Sequence[Tensor]) -> Tensor:
    """Stack along a new first axis. In compiled batches, or jax would dispatch an operation for each tensor."""
    if name() != "jax":
        return tl.stack(list(tensors))
    batches = [_compiled_stack(list(tensors[start : start + 128])) for start in range(0, len(tensors), 128)]
    return batches[0] if len(batches) == 1 else tl.concatenate(batches, axis=0)


def exp_in_place(values: Tensor) -> Tensor:
    """exp(values), reusing their memory where the backend can: fresh pages cost as much as the exponential."""
    active = name()
    if active == "numpy":
        return np.exp(values, out=values)
    return values.exp_() if active == "pytorch" else tl.exp(values)


def lapack(routine: str, *arrays: np.ndarray, **options: bool) -> Any:
    """On one thread: SciPy has a BLAS of its own, whose idle threads would slow NumPy's next products by half."""
    with threads_for(0):
        return getattr(scipy.linalg.lapack, routine)(*arrays, **options)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor of a matrix, or of a stack of them; NaN unless positive definite."""
    active = name()
    if active == "numpy" and matrix.shape[-1] == 1 and matrix.ndim > 2:  # LAPACK would be called for each
        return np.sqrt(np.where(matrix > 0, matrix, np.nan))
    if active == "numpy" and matrix.ndim == 2 and matrix.size < _WORTH_THREADS:  # twice NumPy's speed on one thread
        factor, failed = lapack("dpotrf", matrix.T, lower=True)
        return factor * np.nan if failed else factor
    if active == "numpy":
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)
    if active == "pytorch":
        import torch

        factor, failed = torch.linalg.cholesky_ex(matrix)
        return factor.masked_fill_(failed[..., None, None] != 0, torch.nan)
    import jax

    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """Solve (F Fᵀ) x = right, for one lower factor F (n, n) and a right side (n, c)."""
    active = name()
    if active == "numpy":
        lower = factor.flags.f_contiguous  # LAPACK would copy a matrix in C order, but not its transpose
        return lapack("dpotrs", factor if lower else factor.T, right, lower=lower)[0]
    if active == "pytorch":
        import torch

        return torch.cholesky_solve(right, factor)
    import jax.scipy.linalg as jax_linalg

    return jax_linalg.cho_solve((factor, True), right)


def solve_positive(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve one positive definite system for a right side (n, c), overwriting `matrix` where that saves a copy."""
    if name() != "numpy" or matrix.size >= _WORTH_THREADS:
        return cholesky_solve(cholesky(matrix), right)
    _, solution, failed = lapack("dposv", matrix.T, right, lower=True, overwrite_a=True)
    return solution * np.nan if failed else solution


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve systems (..., n, n) for right sides (..., n, c); not finite where one is singular."""
    try:
        return np.linalg.solve(matrix, right) if is_foreign(matrix) else tl.solve(matrix, right)
    except (np.linalg.LinAlgError, RuntimeError) as error:
        if "singular" not in str(error).lower():
            raise
        return right * np.nan


def inverse(matrices: Tensor) -> Tensor:
    """The inverses of a stack of matrices (..., n, n)."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if isinstance(matrices, np.ndarray):
        return solve(matrices, np.eye(matrices.shape[-1])[(None,) * (matrices.ndim - 2)])
    return solve(matrices, identity(matrices.shape[-1], matrices) + 0 * matrices)


def inverse_cholesky(matrices: Tensor) -> Tensor:
    """L⁻¹ for the lower Cholesky factor L of each of a stack of matrices (b, n, n); NumPy arrays if they are."""
    if not math.prod(matrices.shape):
        return matrices
    if name() != "numpy":
        return as_numpy(_inverse_cholesky(tensor(matrices))) if is_foreign(matrices) else _inverse_cholesky(matrices)
    if 4 * matrices.shape[-1] > len(matrices):
        with threads_for(0) if matrices.shape[-1] > _LAPACK_THREADS else nullcontext():  # see `lapack`
            return np.array(list(map(_inverse_factor, matrices)))
    factors = cholesky(matrices)
    inverses = np.zeros_like(factors)  # by substitution, since a call of LAPACK for each would take longer
    for row in range(factors.shape[-1]):
        inverses[:, row, :row] = -np.einsum("bi,bij->bj", factors[:, row, :row], inverses[:, :row, :row])
        inverses[:, row, row] = 1
        inverses[:, row] /= factors[:, row, row, None]
    return inverses


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T)  # in Fortran's order, it is the upper one
    return np.asarray(factor * np.nan if failed else scipy.linalg.lapack.dtrtri(factor, overwrite_c=True)[0].T)


def compiled(function: Function) -> Function:
    """Compile a pure function of tensors under jax, where operations dispatched one by one are very slow.

    Arguments may be tensors, numbers, and tuples or NamedTuples of those. Other backends call it as it is.
    Threads take turns: jax's batched solves wait for its own pool, and deadlock if they fill it themselves.
    """

    @functools.cache
    def jitted() -> Callable[..., Any]:
        import jax

        fast = jax.jit(function)
        return lambda *args: jax.block_until_ready(fast(*args))

    @functools.wraps(function)
    def dispatch(*args: Any) -> Any:
        if tl.get_backend() != "jax":
            return function(*args)
        with _jax_turn:
            return jitted()(*args)

    return cast(Function, dispatch)


_jax_turn = threading.RLock()
_compiled_stack = compiled(lambda tensors: tl.stack(tensors))


@compiled
def _inverse_cholesky(matrices: Tensor) -> Tensor:
    factors = cholesky(matrices)
    unit = identity(factors.shape[-1], factors)
    if name() == "pytorch":
        import torch

        return torch.linalg.solve_triangular(factors, unit, upper=False)
    import jax.scipy.linalg as jax_linalg

    return jax_linalg.solve_triangular(factors, unit + 0 * factors, lower=True)


def padded_length(length: int) -> int:
    """The length to pad a ragged block to: jax compiles once per shape, so it gets few shapes."""
    return 1 << (length - 1).bit_length() if name() == "jax" else length


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse at once what would otherwise swap or be killed."""
    available = free_bytes() if n_bytes > 1e8 else np.inf
    if n_bytes > available:
        raise MemoryError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory and {available / 1e9:.1f} GB is free. {remedy}"
        )


_WORTH_THREADS, _WORTH_A_POOL = 1_000_000, 8  # elements, and blocks
_LAPACK_THREADS = 64  # the order up to which it starts none
_limiting = threading.Lock()


@functools.cache
def _blas_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def threads_for(n_elements: float) -> Iterator[None]:
    """Let BLAS use threads only if the largest matrix is big.

    A limit may hold for the whole process. A pool that another thread has limited is left for that one to restore.
    """
    with _limiting:
        is_small = n_elements < _WORTH_THREADS
        threaded = [pool.filepath for pool in _blas_pools().lib_controllers if is_small and pool.num_threads != 1]
        limit = _blas_pools().select(filepath=threaded).limit(limits=1)
    try:
        yield
    finally:
        with _limiting:
            limit.restore_original_limits()


def in_threads(function: Callable[[Any], Result], blocks: Iterable[Any]) -> list[Result]:
    """`map`, for independent blocks of array work. If they are many, they take over the threads that BLAS may use."""
    if len(blocks := list(blocks)) < _WORTH_A_POOL:
        return list(map(function, blocks))
    n_threads = max((pool.num_threads for pool in _blas_pools().lib_controllers), default=1)
    if n_threads == 1:
        return list(map(function, blocks))
    with threads_for(0), ThreadPoolExecutor(n_threads) as pool:
        call = Placement.current().call  # and the context holds NumPy's handling of errors
        futures = [pool.submit(copy_context().run, call, function, block) for block in blocks]
        try:
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)
