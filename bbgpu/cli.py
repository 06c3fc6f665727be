"""The command `bbgpu`."""

import argparse
import json
import platform
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import scipy

import bbgpu as bb
from bbgpu_backends import availability, get_backend

from .core.atomic import atomic_write
from .mesh.errors import MAX_TRIANGLES
from .selfcheck import run_checks

DEGREES = {"laplace": 3, "maxwell": 2, "plate": 5, "waveguide": 2}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="bbgpu", description="Bernstein finite elements on triangulations.")
    parser.add_argument("--version", action="version", version=f"bbgpu {bb.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="list backends, devices and solvers").set_defaults(run=_info)
    check = commands.add_parser("check", help="test each stage against exact answers")
    check.add_argument("--size", type=int, default=24, help="cells along the square's side")
    check.add_argument("--report", metavar="FILE", help="write versions, errors and times as JSON")
    check.set_defaults(run=lambda args: run_checks(get_backend(), args.size, args.report))
    mesh = commands.add_parser("mesh", help="describe a mesh file")
    modes = commands.add_parser("modes", help="compute the lowest modes on a mesh file")
    for command, run in ((mesh, _mesh), (modes, _modes)):
        command.add_argument("file")
        command.add_argument("--json", action="store_true", help="print JSON instead of a table")
        command.add_argument("--plot", metavar="IMAGE", help="save a picture")
        command.add_argument("--vtu", metavar="FILE", help="save a file for ParaView")
        command.set_defaults(run=run)
    modes.add_argument("--problem", choices=list(DEGREES), default="laplace")
    modes.add_argument("-k", type=int, help="how many modes (6; for a waveguide 1)")
    modes.add_argument("--degree", type=int, help="polynomial degree (3, 2, 5 or 2, by problem)")
    modes.add_argument("--refine", type=int, default=0, metavar="N", help="refine N times first")
    modes.add_argument(
        "--fixed", nargs="*", metavar="BOUNDARY",
        help="the Dirichlet, electric or clamped walls (all; with no names, none)",
    )  # fmt: skip
    modes.add_argument(
        "--material", action="append", default=[], metavar="[REGION=]VALUE",
        help="permittivity or density, such as core=12.1 or 2+0.1j; a bare value is for the rest",
    )  # fmt: skip
    modes.add_argument("--wavelength", type=float, help="for a waveguide, in the mesh's unit")
    modes.add_argument("--sigma", type=float, help="find the eigenvalues nearest this one")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(
            f"bbgpu: warning: {message}", file=sys.stderr
        )
        try:
            return args.run(args) or 0
        except (ValueError, OSError, ImportError, MemoryError, bb.SolveError) as error:
            print(
                f"bbgpu: error: {' '.join(str(error).split()) or type(error).__name__}",
                file=sys.stderr,
            )
            return 1
        except KeyboardInterrupt:
            return 130


def _info(_: argparse.Namespace) -> None:
    print(
        f"bbgpu {bb.__version__}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}"
    )
    for kind, name, available, detail in availability():
        print(f"{kind:<8} {name:<17} {'on' if available else 'unavailable:'} {detail}")
    print(f"default backend: {get_backend().name}")


def _export(item: Any, args: argparse.Namespace) -> None:
    if args.vtu:
        bb.write_vtu(args.vtu, item)
    if args.plot:
        figure = np.array(bb.plot(item), object).ravel()[0].figure
        with atomic_write(args.plot) as file:
            figure.savefig(
                file, format=args.plot.rpartition(".")[2].lower(), dpi=130, bbox_inches="tight"
            )


def _mesh(args: argparse.Namespace) -> None:
    mesh = bb.read_mesh(args.file)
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
    _export(mesh, args)
    if args.json:
        print(
            json.dumps({name.replace(" ", "_"): value for name, value in facts.items()}, indent=2)
        )
        return
    for name, value in facts.items():
        if isinstance(value, dict):
            value = [f"{part!r} ({size})" for part, size in value.items()]
        if isinstance(value, list):
            value = ("; " if name == "repairs" else ", ").join(map(str, value)) or "none"
        print(f"{name:<15} {value:.12g}" if isinstance(value, float) else f"{name:<15} {value}")


def _name(text: str, parts: Any) -> Any:
    return int(text) if text not in parts and text.lstrip("-").isdecimal() else text


def _material(mesh: bb.Mesh, entries: list[str]) -> Any:
    values: dict[Any, complex] = {}
    for entry in entries:
        region, _, text = entry.rpartition("=")
        try:
            number = complex(text)
        except ValueError:
            raise ValueError(f"--material {entry}: {text!r} is not a number") from None
        values[_name(region, mesh.regions) if region else None] = (
            number if number.imag else number.real
        )
    dtype = np.result_type(float, *values.values())
    table = np.full(mesh.n_triangles, values.pop(None, 1.0), dtype)
    for region, number in values.items():
        table[mesh.select_triangles(region)] = number
    return table


def _modes(args: argparse.Namespace) -> None:
    if (args.problem == "waveguide") != (args.wavelength is not None):
        raise ValueError("--wavelength and --problem waveguide go together")
    if args.problem == "waveguide" and args.sigma is not None:
        raise ValueError("--sigma does not apply to a waveguide")
    mesh = bb.read_mesh(args.file)
    if args.refine < 0 or mesh.n_triangles * 4.0 ** min(args.refine, 20) > MAX_TRIANGLES:
        raise ValueError(f"--refine {args.refine} is negative, or beyond the limit on triangles")
    for _ in range(args.refine):
        mesh = mesh.refined()
    degree = DEGREES[args.problem] if args.degree is None else args.degree
    walls = None if args.fixed is None else [_name(text, mesh.boundaries) for text in args.fixed]
    material = _material(mesh, args.material)
    modes: Any
    if args.problem == "waveguide":
        modes = bb.waveguide_modes(
            mesh,
            material,
            args.wavelength,
            1 if args.k is None else args.k,
            degree=degree,
            pec=walls,
        )
        columns = {
            name: getattr(modes, name) for name in ("n_eff", "n_group", "loss", "te_fraction")
        }
    else:
        V: Any = (
            bb.HCurl(mesh, degree)
            if args.problem == "maxwell"
            else bb.H1(mesh, degree, smoothness=int(args.problem == "plate"))
        )
        K = bb.mass(bb.hess(V)) if args.problem == "plate" else bb.stiffness(V)
        bc = bb.Clamped(on=walls) if args.problem == "plate" else bb.Dirichlet(on=walls)
        modes = bb.eigs(
            K, bb.mass(V, material), 6 if args.k is None else args.k, bc, sigma=args.sigma
        )
        columns = {"values": modes.values, "residuals": modes.residuals}
    _export(modes, args)
    if args.json:
        columns |= {f"{name}_imag": x.imag for name, x in columns.items() if np.iscomplexobj(x)}
        lists = {
            name: [v if np.isfinite(v) else None for v in x.real.tolist()]
            for name, x in columns.items()
        }
        print(json.dumps({"problem": args.problem, "degree": degree, **lists}, indent=2))
        return
    cells = [
        [name] + [f"{v:.1e}" if name == "residuals" else f"{v:.10g}" for v in x]
        for name, x in columns.items()
    ]
    for i, row in enumerate(zip(*cells, strict=True)):
        padded = [
            text.ljust(max(map(len, column))) for text, column in zip(row, cells, strict=True)
        ]
        print(f"{i - 1 if i else 'mode':<5} {'  '.join(padded)}".rstrip())
