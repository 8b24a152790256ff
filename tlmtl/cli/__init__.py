"""The ``tlmtl`` command: flags in, messages out. Nothing heavy is imported until it is needed."""

__all__ = ["main"]


def main() -> None:
    """Run the command line on ``sys.argv``."""
    from tlmtl.cli.app import run

    raise SystemExit(run())
