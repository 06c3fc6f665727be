"""The command line's grammar and help."""

import argparse
import os
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

import bbgpu as bb

DEGREES = {"laplace": 3, "maxwell": 2, "plate": 5, "waveguide": 2}
GUIDE_OPTIONS = (
    "wavelength",
    "radius",
    "pml",
    "polarization",
    "n_guess",
    "tol",
    "periodic",
    "impedance",
)
FORMATS = """formats, also gzipped:
  Gmsh (.msh), Abaqus (.inp), Netgen (.vol), FreeFEM (.msh), Triangle (.ele),
  Nastran (.bdf, .nas), Medit (.mesh, .meshb), VTK (.vtk, .vtu, .vtp), XDMF,
  MED, SU2, OBJ, OFF, PLY and STL; and some others if meshio is installed
"""
PROBLEMS = """problems, with m the material:
  laplace    -div grad u = λ m u, as for a drum; u = 0 on the fixed walls
  maxwell    curl curl E = λ m E, as for a cavity; the fixed walls are electric
  plate      Δ²u = λ m u, on flat triangles; the fixed walls are clamped
  waveguide  the effective indices of a cross-section, at --wavelength

"""


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def values(text: str) -> float | np.ndarray:
    """A number, a list a,b,c or a range start:stop:count."""
    try:
        if ":" in text:
            start, stop, count = text.split(":")
            return np.linspace(float(start), float(stop), int(count))
        return np.array(text.split(","), float) if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no number, a,b,c or start:stop:count"
        ) from None


def _add_file(command: argparse.ArgumentParser, may_be_missing: bool) -> None:
    command.add_argument("file", nargs="?" if may_be_missing else None, help="the mesh")
    command.add_argument(
        "--weld", action=argparse.BooleanOptionalAction,
        help="join coincident points on open edges (by default in STL, OBJ and split VTK files)",
    )  # fmt: skip
    command.add_argument("--json", action="store_true", help="print JSON instead of a table")
    command.add_argument("--plot", metavar="IMAGE", help="save a picture")
    command.add_argument(
        "--vtu", metavar="FILE", help="save a file for ParaView; for a range, a .pvd"
    )


def _add_modes(modes: argparse.ArgumentParser) -> None:
    """Add the options of the command `modes`."""
    add = modes.add_argument
    add("--problem", choices=list(DEGREES), default="laplace", help="see below (laplace)")
    add("-k", type=int, help="how many modes (6; for a waveguide 1)")
    add("--degree", type=int, help="polynomial degree (3, 2, 5 or 2, by problem)")
    add("--refine", type=int, default=0, metavar="N", help="refine N times first")
    add(
        "--fixed", nargs="*", metavar="BOUNDARY",
        help="the Dirichlet, electric or clamped walls (all; with no names, none)",
    )  # fmt: skip
    add(
        "--material", action="append", default=[], metavar="[REGION=]VALUE",
        help="permittivity or density, such as core=12.1 or 2+0.1j, or in a waveguide xx,yy,zz; "
        "a bare value is for the rest",
    )  # fmt: skip
    add("--poisson", type=float, metavar="RATIO", help="Poisson's ratio of a plate (0)")
    add("--sigma", type=float, help="find the eigenvalues nearest this one")
    add = modes.add_argument_group("for a waveguide, with lengths in the mesh's unit").add_argument
    add("--wavelength", type=values, help="one, a list 1.3,1.55 or a range 1.5:1.6:11")
    add("--radius", type=values, help="of a bend about x = -RADIUS; also a list or a range")
    add("--pml", action="append", metavar="[SIDE=]THICKNESS", help="an absorbing layer")
    add("--polarization", type=str.lower, choices=["te", "tm"], help="only these modes")
    add("--n-guess", type=complex, metavar="INDEX", help="find the modes nearest this index")
    add("--tol", type=float, help="refine until n_eff is this accurate, relatively")
    add("--periodic", action="append", metavar="SOURCE:TARGET[:PHASE]", help="two joined walls")
    add("--impedance", action="append", metavar="BOUNDARY=OHMS", help="a lossy wall")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the command line. A mistake in it exits with status 2."""
    parser = _Parser(prog="bbgpu", description="Bernstein finite elements on triangulations.")
    parser.add_argument("--version", action="version", version=f"bbgpu {bb.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="list backends, devices and solvers")
    check = commands.add_parser("check", help="test each stage against exact answers")
    check.add_argument("--size", type=int, default=24, help="cells along the square's side")
    check.add_argument("--report", metavar="FILE", help="write versions, errors and times as JSON")
    mesh, modes = (
        commands.add_parser(
            name, help=text, epilog=epilog, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        for name, text, epilog in (
            ("mesh", "describe a mesh file", FORMATS),
            ("modes", "compute the lowest modes on a mesh file", PROBLEMS + FORMATS),
        )
    )
    _add_file(mesh, False)
    _add_file(modes, True)
    _add_modes(modes)
    args = parser.parse_args(argv)
    if args.command == "modes" and args.file is None:
        # --fixed takes all the words after it, of which the last may be the file.
        if not (args.fixed and (os.path.exists(args.fixed[-1]) or "." in args.fixed[-1])):
            modes.error("the following arguments are required: file")
        args.file = args.fixed.pop()
    return args
