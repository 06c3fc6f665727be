"""Run the examples and the manual, and keep their pictures: `make pictures [ARGS=name ...]`."""

import os
import re
import runpy
import shutil
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGES = ["README.md", "docs/tutorial.md"]
COLOURS = 256


def run(path):
    if path.suffix == ".py":
        runpy.run_path(str(path))
    else:
        exec("\n".join(re.findall(r"```python\n(.*?)```", path.read_text(), re.S)), {})
    plt.close("all")


def keep(path):
    """Without its white margin, and in few colours."""
    image = Image.open(path).convert("RGB")
    image = image.crop(image.convert("L").point(lambda x: 255 * (x < 255)).getbbox())
    small = image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE)
    small.save(ROOT / "docs/pictures" / path.name, optimize=True)


plt.switch_backend("Agg")
plt.rcParams.update({"figure.figsize": (5.4, 4), "savefig.dpi": 90})
sources = [x for x in sorted(ROOT.glob("examples/*.py")) if x.stem != "make_cavity"]
with tempfile.TemporaryDirectory() as folder, chdir(folder):
    os.mkdir("examples")
    shutil.copy(ROOT / "examples/cavity.msh", "examples")
    for source in sources + [ROOT / page for page in PAGES]:
        if source.stem in (sys.argv[1:] or [source.stem]):
            start = time.perf_counter()
            run(source)
            print(f"-- {source.name}: {time.perf_counter() - start:.1f} s")
    for picture in Path().rglob("*.png"):
        keep(picture)
