"""The package's shape: imports run one way, and only one module knows the array libraries."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import tlmtl

ROOT = Path(tlmtl.__file__).parent
ORDER = [
    *("version", "text", "markup", "memory", "progress", "backend", "device", "kernels", "parameters", "core"),
    *("lssvm", "likelihoods", "posterior", "model", "inference", "data", "selection", "storage", "cluster", "summary"),
    *("estimators", "baselines", "evaluation", "inspection", "datasets", "io", "report", "cli", "__main__"),
]


def imported_names(source):
    """Every dotted name that a module imports: at the top, in a function, under TYPE_CHECKING or by `import_module`."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import():
                yield from (alias.name for alias in node.names)
            case ast.ImportFrom():
                assert not node.level, "imports are absolute"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            case ast.Call(ast.Name("import_module") | ast.Attribute(attr="import_module"), [ast.Constant(name), *_]):
                yield name


def import_graph(root):
    """Each module of the package in `root`, with the modules of it and the other libraries that it imports."""
    paths = {".".join(path.relative_to(root.parent).with_suffix("").parts): path for path in root.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}

    def module_of(name):
        return name if name in paths or "." not in name else module_of(name.rpartition(".")[0])

    sources = {name: path.read_text(encoding="utf-8") for name, path in sorted(paths.items())}
    return {name: set(map(module_of, imported_names(source))) - {name} for name, source in sources.items()}


def cycles(graph):
    """Each largest set of modules that all reach one another."""

    def reached_from(start):
        reached, frontier = set(), {start}
        while frontier := {other for name in frontier for other in graph.get(name, ())} - reached:
            reached |= frontier
        return reached

    reach = {name: reached_from(name) for name in graph}
    return {frozenset(other for other in reach[name] if name in reach.get(other, ())) for name in graph} - {frozenset()}


GRAPH = import_graph(ROOT)


@pytest.mark.parametrize("module", [name for name in GRAPH if name != "tlmtl"])
def test_a_part_imports_only_from_those_above_it(module):
    part = module.split(".")[1]
    parts = {name.split(".")[1] for name in GRAPH[module] if name.startswith("tlmtl.")}
    assert parts <= set(ORDER[: ORDER.index(part) + 1])
    assert part == "cli" or "tlmtl" not in GRAPH[module], "the package's own __init__ offers every part"
    assert part == "backend" or not {"torch", "jax"} & GRAPH[module]


def test_no_modules_import_each_other():
    assert not cycles(GRAPH)


@pytest.mark.parametrize(
    ("way_back", "cycle"),
    [
        ("import os", None),
        ("from made_up.part import leaf", None),
        ("import made_up.part.one", "part.one part.two"),
        ("from made_up.part import one", "part.one part.two"),
        ("def late():\n    from made_up.part.one import One", "part.one part.two"),
        ("if TYPE_CHECKING:\n    from made_up.part.one import One", "part.one part.two"),
        ("one = importlib.import_module('made_up.part.one')", "part.one part.two"),
        ("from made_up.part import One", "part part.one part.two"),
        ("from made_up import __version__", "__init__ part part.one part.two"),
    ],
)
def test_a_cycle_is_seen_however_it_is_hidden(tmp_path, way_back, cycle):
    root = tmp_path / "made_up"
    (root / "part").mkdir(parents=True)
    (root / "__init__.py").write_text("if TYPE_CHECKING:\n    from made_up.part import One")
    (root / "part/__init__.py").write_text("from made_up.part.one import One")
    (root / "part/one.py").write_text("from made_up.part.two import Two")
    (root / "part/two.py").write_text(way_back)
    (root / "part/leaf.py").write_text("")
    expected = [{f"made_up.{name}".removesuffix(".__init__") for name in cycle.split()}] if cycle else []
    assert list(cycles(import_graph(root))) == expected


def test_each_package_has_its_folder_of_tests():
    packages = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert packages <= {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}


def test_importing_everything_loads_no_heavy_extra():
    script = """
import sys, tlmtl
for name in dir(tlmtl):
    getattr(tlmtl, name)
assert not {"torch", "jax", "matplotlib", "distributed"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
