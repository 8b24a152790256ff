"""The ``tlmtl`` command, and its reader of users' files. Nothing heavy is imported until it is needed."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tlmtl.io.reading import read_table

__all__ = ["main", "read_table"]


def main() -> None:
    """Run the command line on ``sys.argv``."""
    from tlmtl.cli.app import run

    raise SystemExit(run())


def __getattr__(name: str) -> Any:
    if name == "read_table":
        from tlmtl.io.reading import read_table

        return read_table
    raise AttributeError(f"module 'tlmtl.cli' has no attribute {name!r}")
