"""The code in the README, the docs and the examples runs, and asserts its own numbers."""

import re
import runpy
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

import bbgpu as bb
from helpers import ROOT

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
EXAMPLES = [
    path for path in sorted(ROOT.glob("examples/*.py")) if path.stem not in ("make_cavity", "demo")
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (tmp_path / "examples").mkdir()
    shutil.copy(ROOT / "examples/cavity.msh", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page):
    exec(
        compile(
            "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), page.name, "exec"
        ),
        {},
    )


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example(example):
    runpy.run_path(str(example))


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
