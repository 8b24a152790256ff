"""The package's shape: imports run one way, and only one module knows the array libraries."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import tlmtl

ROOT = Path(tlmtl.__file__).parent
ORDER = [
    *("version", "backend", "kernels", "core", "lssvm", "bayes", "data", "selection", "storage", "estimators"),
    *("baselines", "evaluation", "inspection", "datasets", "io", "cli", "__main__"),
]
MODULES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py")


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def part_of(name):
    """The part that `tlmtl.<name>` comes from."""
    return tlmtl._HOMES[name].split(".")[1] if name in tlmtl._HOMES else name


@pytest.mark.parametrize("path", MODULES, ids=str)
def test_a_part_imports_only_from_those_above_it(path):
    part = path.parts[0].removesuffix(".py")
    allowed = {*ORDER[: ORDER.index(part) + 1], "__version__"}
    names = list(imports(path))
    assert {part_of(name[1]) for name in names if name[0] == "tlmtl" and len(name) > 1} <= allowed
    assert part == "backend" or not {"torch", "jax"} & {name[0] for name in names}


def test_importing_everything_loads_no_heavy_extra():
    script = """
import sys, tlmtl
for name in dir(tlmtl):
    getattr(tlmtl, name)
assert not {"torch", "jax", "matplotlib", "distributed"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
