"""The commands, and how their errors and warnings show."""

import argparse
import json
import platform
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import scipy

import bbgpu as bb
from bbgpu.selfcheck import run_checks
from bbgpu_backends import availability, get_backend

from . import modes
from .arguments import parse
from .output import announce, check_outputs, export, require_writable, say


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(argv)
    commands: dict[str, Callable[[argparse.Namespace], int | None]]
    commands = {"info": _info, "check": _check, "mesh": _mesh, "modes": modes.run}
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: say(f"warning: {message}")
        try:
            return commands[args.command](args) or 0
        except (ValueError, OSError, ImportError, MemoryError, bb.SolveError) as error:
            say(f"error: {' '.join(str(error).split()) or type(error).__name__}")
            return 1
        except KeyboardInterrupt:
            return 130


def _check(args: argparse.Namespace) -> int:
    if args.report:
        require_writable("--report", args.report)
    return run_checks(get_backend(), args.size, args.report)


def _info(_: argparse.Namespace) -> None:
    print(
        f"bbgpu {bb.__version__}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}"
    )
    for kind, name, available, detail in availability():
        print(f"{kind:<8} {name:<17} {'on' if available else 'unavailable:'} {detail}")
    print(f"default backend: {get_backend().name}")


def _mesh(args: argparse.Namespace) -> None:
    """Print the facts of a mesh file, as a table or as JSON."""
    check_outputs(args)
    announce(f"reading {args.file}")
    mesh = bb.read_mesh(args.file, weld=args.weld)
    facts = {
        "triangles": mesh.n_triangles,
        "vertices": mesh.n_vertices,
        "edges": mesh.n_edges,
        "boundary edges": len(mesh.select_edges()),
        "shape": ("curved " if mesh.curved else "flat ")
        + ("planar" if mesh.dimension == 2 else "surface"),
        "orientable": mesh.orientable,
        "betti": list(mesh.betti),
        "area": mesh.area,
        "smallest angle": round(float(mesh.angles.min()), 2),
        "largest angle": round(float(mesh.angles.max()), 2),
        "regions": {name: len(part) for name, part in mesh.regions.items()},
        "boundaries": {name: len(part) for name, part in mesh.boundaries.items()},
        "cell data": list(mesh.cell_data),
        "repairs": list(mesh.repairs),
    }
    if args.json:
        print(json.dumps({name.replace(" ", "_"): x for name, x in facts.items()}, indent=2))
    for name, value in {} if args.json else facts.items():
        if isinstance(value, dict):
            value = [f"{part!r} ({size})" for part, size in value.items()]
        if isinstance(value, list):
            value = ("; " if name == "repairs" else ", ").join(map(str, value)) or "none"
        print(f"{name:<15} {value:.12g}" if isinstance(value, float) else f"{name:<15} {value}")
    export(mesh, args)
