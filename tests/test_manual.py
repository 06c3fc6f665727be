"""The code in the README, the docs and the examples runs, and asserts its own numbers."""

import doctest
import inspect
import re
import runpy
import shutil
import subprocess
import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bbgpu as bb
from helpers import ROOT

# What each release showed its users is kept as it was, since such programs must keep working.
VERSIONS = [ROOT, *sorted(ROOT.glob("tests/released/*/"))]
PAGES = [
    page
    for version in VERSIONS
    for page in [version / "README.md", *sorted(version.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
EXAMPLES = [
    path
    for version in VERSIONS
    for path in sorted(version.glob("examples/*.py"))
    if path.stem != "make_cavity" and path != ROOT / "examples/demo.py"
]
LARGE = {
    "bend_loss", "coplanar_line", "heater", "hexagonal_crystal", "l_shape", "photonics",
    "ring_resonator", "silicon_strip", "strip_widths", "tolerances", "topology", "tutorial",
}  # fmt: skip


def label(path):
    return str(path.relative_to(ROOT))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (tmp_path / "examples").mkdir()
    shutil.copy(ROOT / "examples/cavity.msh", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def affordable(request, best_backend):
    """The emulator is slow, so it leaves out the released copies and the largest programs."""
    (path,) = request.node.callspec.params.values()
    if request.config.option.emulate and ("released" in label(path) or path.stem in LARGE):
        pytest.skip("too long for the emulator")


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_page(affordable, page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    exec(compile(code, page.name, "exec"), {})


@pytest.mark.parametrize("example", EXAMPLES, ids=label)
def test_example(affordable, example):
    runpy.run_path(str(example))


@pytest.mark.parametrize("name", bb.__all__)
def test_each_export_is_documented_and_its_example_runs(best_backend, name):
    item = getattr(bb, name)
    text = inspect.getdoc(item)
    test = doctest.DocTestParser().get_doctest(text, {"bb": bb, "np": np}, name, None, None)
    assert test.examples and doctest.DocTestRunner().run(test).failed == 0
    if inspect.isclass(item) and issubclass(item, Exception):
        return
    described = " ".join(re.findall(r"^([\w, ]+) : ", text, re.M)).replace(",", "").split()
    signature = inspect.signature(item)
    assert sorted(described) == sorted(signature.parameters)
    assert "Raises\n---" in text and (inspect.isclass(item) or "Returns\n---" in text)
    annotations = [p.annotation for p in signature.parameters.values()]
    assert (
        not {Any, inspect.Parameter.empty} & set(annotations)
        and signature.return_annotation is not Any
    )


def test_the_reference_lists_every_export():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in bb.__all__ if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize(
    "tables",
    [
        "flat-source flat-hdiv kernel hyper ps-exactness ps-biharmonic",
        "three-exact alw-two-sweeps",
        "flat-eigs sphere-source sphere-hdiv sphere-eigs",
    ],
)
def test_the_paper(tables):
    result = subprocess.run(
        [sys.executable, ROOT / "examples/paper/reproduce.py", *tables.split()],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and "\n0 mismatches" in result.stdout, (
        result.stdout + result.stderr
    )


@pytest.mark.parametrize(
    "rivals", ["", "sys.modules.update(ngsolve=None, skfem=None);"], ids=["rivals", "alone"]
)
def test_the_benchmark_runs(tmp_path, rivals):
    code = f"import sys, runpy; {rivals} runpy.run_module('bench')"
    options = [
        "--space",
        "HCurl",
        "--degree",
        "1",
        "--size",
        "200",
        "--mesh",
        "shuffled",
        "--repeats",
        "1",
        "--out",
        tmp_path,
    ]
    subprocess.run([sys.executable, "-c", code, *options], cwd=ROOT, check=True)
    assert ("ngsolve varying" in (tmp_path / "results.json").read_text()) == (not rivals)


def test_links_lead_somewhere_and_the_gallery_is_whole():
    def anchors(page):
        titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
        return {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles}

    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page, path)
    shown = set(re.findall(r"examples/(\w+)\.py", (ROOT / "docs/gallery.md").read_text()))
    assert shown == {x.stem for x in ROOT.glob("examples/*.py")} - {"make_cavity"}
