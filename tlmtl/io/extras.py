"""Optional libraries, and how to get them."""

from importlib.util import find_spec

_MODULES = {"dask": "distributed", "jax": "jax", "parquet": "pyarrow", "plot": "matplotlib", "torch": "torch"}


def require(purpose: str, *extras: str) -> None:
    """Raise an error that names the install command unless the extras are installed."""
    if absent := ",".join(extra for extra in extras if find_spec(_MODULES[extra]) is None):
        raise ImportError(f'{purpose} needs the {absent} extra. In a clone of tlmtl, run: pip install ".[{absent}]"')
