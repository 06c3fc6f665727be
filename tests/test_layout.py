"""Rules for the source that import-linter's layers do not cover."""

import ast
import graphlib
import re
from collections import Counter

from helpers import ROOT

FILES = {
    ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__"): path
    for base, package in ((ROOT, "bbgpu"), (ROOT / "backends", "bbgpu_backends"))
    for path in (base / package).rglob("*.py")
}
TREES = {name: ast.parse(path.read_text()) for name, path in FILES.items()}
NAMEDTUPLE = {"_replace", "_asdict", "_fields"}


def imported(name):
    """Also inside functions, and under TYPE_CHECKING."""
    package = name.split(".")[: None if FILES[name].name == "__init__.py" else -1]
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            module = ".".join(start + [node.module] * bool(node.module))
            for alias in node.names:
                yield f"{module}.{alias.name}" if f"{module}.{alias.name}" in FILES else module


def test_no_files_import_each_other_in_a_circle():
    graph = {name: {other for other in imported(name) if other in FILES} for name in FILES}
    assert graph["bbgpu.spaces.field"] >= {"bbgpu.spaces.operand", "bbgpu.mesh.geometry"}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_no_file_uses_the_underscore_names_of_another():
    foreign = []
    for name, tree in TREES.items():
        nodes = list(ast.walk(tree))
        used = {
            n.attr for n in nodes if isinstance(n, ast.Attribute) and ast.unparse(n.value) != "sys"
        }
        used |= {a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names}
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        own |= {
            n.attr
            for n in nodes
            if isinstance(n, ast.Attribute)
            and isinstance(n.ctx, ast.Store)
            and ast.unparse(n.value) == "self"
        }
        foreign += [(name, x) for x in used - own - NAMEDTUPLE if x[0] == "_" and x[-2:] != "__"]
    # Numba offers no public way to go on when its cache fails. Its version has an upper bound.
    assert sorted(foreign) == [("bbgpu_backends.kernels.compiler", x) for x in ("_cache", "_impl")]


def test_folders_stay_small():
    counts = Counter(path.parent for path in FILES.values() if path.name != "__init__.py")
    assert max(counts.values()) <= 13


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_foreign_code_is_guarded_against_any_error():
    """That is users' functions, libraries that raise plain `Exception`, and `bbgpu check`."""
    guarded = {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ExceptHandler)
        and (node.type is None or re.search(r"\b(Base)?Exception\b", ast.unparse(node.type)))
    }
    assert guarded == {
        "bbgpu_backends.backend",
        "bbgpu.sweeps.errors",
        "bbgpu.physics.dispersion",
        "bbgpu.meshing.drawing",
        "bbgpu.io.readers.via_meshio",
        "bbgpu.selfcheck",
    }


def test_each_folder_of_tests_is_that_of_a_package():
    folders = {
        path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/*/**/test_*.py")
    }
    strays = [x for x in folders if x.name != "backends" and not (ROOT / "bbgpu" / x).is_dir()]
    assert strays == []
