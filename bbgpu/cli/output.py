"""What the commands print and write, and the checks that come before their work."""

import argparse
import importlib.util
import os
import sys
from pathlib import Path

import numpy as np

import bbgpu as bb
from bbgpu.core.atomic import atomic_write
from bbgpu.core.progress import is_watched
from bbgpu.io.formats import EXTENSIONS
from bbgpu.sweeps.modes.result import ModeResults

COMPANIONS = {".h5", ".poly", ".edge"}  # which a mesh file may need beside it


def say(message: str) -> None:
    print(f"bbgpu: {message}", file=sys.stderr, flush=True)


def announce(stage: str) -> None:
    if is_watched():
        say(f"{stage} ...")


def require_writable(flag: str, name: str) -> None:
    path = Path(os.path.realpath(name))
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        cause = "it is a folder" if path.is_dir() else "its folder does not exist, or is read-only"
        raise ValueError(f"{flag} {name} cannot be written: {cause}")


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse output files that cannot be written, or that would overwrite a mesh."""
    for flag, name in ("--vtu", args.vtu), ("--plot", args.plot):
        if not name:
            continue
        require_writable(flag, name)
        if os.path.exists(name) and os.path.exists(args.file) and os.path.samefile(name, args.file):
            raise ValueError(f"{flag} {name} would overwrite the input: give another name")
        mesh_suffixes = {*EXTENSIONS, *COMPANIONS} - {".vtu"}
        if os.path.exists(name) and Path(name).suffix.lower() in mesh_suffixes:
            raise ValueError(f"{flag} {name} would overwrite a mesh: give another name")
    if args.vtu and args.plot and os.path.realpath(args.vtu) == os.path.realpath(args.plot):
        raise ValueError("--vtu and --plot name the same file")
    if args.plot:
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError("--plot needs Matplotlib, which comes with the extra 'plot'")
        from matplotlib.backend_bases import FigureCanvasBase

        if _kind(args.plot) not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(
                f"--plot {args.plot} must end in a picture's type, such as .png or .pdf"
            )


def _kind(name: str) -> str:
    return name.rpartition(".")[2].lower()


def export(item: bb.Mesh | ModeResults, args: argparse.Namespace) -> None:
    """Write the VTU file and the picture that were asked for."""
    sys.stdout.flush()  # the results are out, whatever becomes of the files
    if args.vtu and isinstance(item, ModeResults) and item.is_batch:
        good = np.flatnonzero(item.ok)
        bb.write_series(
            args.vtu, [item[i] for i in good], next(iter(item.parameters.values()))[good]
        )
    elif args.vtu:
        bb.write_vtu(args.vtu, item)
    if args.plot:
        announce("drawing")
        axes = np.array(bb.plot(item), object).ravel()  # type: ignore[arg-type]
        if not len(axes):
            raise ValueError("there is no mode to draw")
        with atomic_write(args.plot) as file:
            axes[0].figure.savefig(file, format=_kind(args.plot), dpi=130, bbox_inches="tight")


def print_table(columns: dict[str, list[str]]) -> None:
    cells = [[name, *texts] for name, texts in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
