"""The command `bbgpu modes`."""

import argparse
import json

import numpy as np

import bbgpu as bb
from bbgpu.core.text import number_text
from bbgpu.core.types import Name
from bbgpu.mesh.errors import MAX_TRIANGLES
from bbgpu.mesh.parts import Parts
from bbgpu.physics.stretching import SIDES
from bbgpu.sweeps.modes.result import ModeResults

from .arguments import DEGREES, GUIDE_OPTIONS
from .output import announce, check_outputs, export, print_table, say

Columns = dict[str, np.ndarray]


def _name(text: str, parts: Parts) -> Name:
    return int(text) if text not in parts and text.lstrip("-").isdecimal() else text


def _entry(flag: str, entry: str) -> tuple[str, np.ndarray]:
    """Parse [NAME=]NUMBERS."""
    name, _, text = entry.rpartition("=")
    try:
        numbers = np.array([complex(x) for x in text.split(",")])
    except ValueError:
        raise ValueError(f"{flag} {entry}: {text!r} is not a number") from None
    if len(numbers) not in ((1, 3) if flag == "--material" else (1,)):
        raise ValueError(f"{flag} {entry}: {len(numbers)} numbers are too many or too few")
    return name, numbers if numbers.imag.any() else numbers.real


def _material(mesh: bb.Mesh, args: argparse.Namespace) -> np.ndarray:
    """A value for each triangle, or three."""
    values = dict(_entry("--material", x) for x in args.material)
    width = max(map(len, values.values()), default=1)
    if width > 1 and args.problem != "waveguide":
        raise ValueError("only a waveguide's --material may be xx,yy,zz")
    table = np.ones((width, mesh.n_triangles), np.result_type(float, *values.values()))
    table *= values.pop("", np.ones(1))[:, None]
    for region, numbers in values.items():
        table[:, mesh.select_triangles(_name(region, mesh.regions))] = numbers[:, None]
    return table if width > 1 else table[0]


def _periodic(mesh: bb.Mesh, entry: str) -> bb.Periodic:
    try:
        source, target, phase = [*entry.split(":"), "0"][: max(3, entry.count(":") + 1)]
        return bb.Periodic(
            _name(source, mesh.boundaries), _name(target, mesh.boundaries), float(phase)
        )
    except ValueError:
        raise ValueError(
            f"--periodic {entry} is not SOURCE:TARGET or SOURCE:TARGET:PHASE"
        ) from None


def _guide(
    mesh: bb.Mesh, args: argparse.Namespace, material: np.ndarray, walls: list[Name] | None
) -> tuple[ModeResults, Columns]:
    """Find a waveguide's modes, and the columns to print."""
    layers = {side: x[0].item() for side, x in (_entry("--pml", x) for x in args.pml or [])}
    if "" in layers:
        layers = dict.fromkeys(SIDES, layers.pop("")) | layers
    ohms = (_entry("--impedance", x) for x in args.impedance or [])
    modes = bb.waveguide_modes(
        mesh,
        tuple(material) if material.ndim > 1 else material,
        args.wavelength,
        1 if args.k is None else args.k,
        degree=args.degree,
        pec=walls,
        pml=layers or None,
        periodic=[_periodic(mesh, x) for x in args.periodic or []],
        impedance={_name(name, mesh.boundaries): x[0] for name, x in ohms},
        **{name: getattr(args, name) for name in ("radius", "polarization", "n_guess", "tol")},
    )
    names = ["n_eff", "n_group", "loss", "te_fraction"] + ["pml_fraction"] * bool(layers)
    return modes, {name: getattr(modes, name) for name in names}


def _eigenvalues(
    mesh: bb.Mesh, args: argparse.Namespace, material: np.ndarray, walls: list[Name] | None
) -> tuple[ModeResults, Columns]:
    """Find the modes of a drum, a cavity or a plate, and the columns to print."""
    is_plate = args.problem == "plate"
    is_maxwell = args.problem == "maxwell"
    V = (
        bb.HCurl(mesh, args.degree)
        if is_maxwell
        else bb.H1(mesh, args.degree, smoothness=int(is_plate))
    )
    if is_plate:
        K = bb.mass(bb.hess(V), 1 - args.poisson) + bb.mass(bb.laplace(V), args.poisson)
    else:
        K = bb.stiffness(V)
    bc = bb.Clamped(on=walls) if is_plate else bb.Dirichlet(on=walls)
    modes = bb.eigs(K, bb.mass(V, material), 6 if args.k is None else args.k, bc, sigma=args.sigma)
    return modes, {"values": modes.values, "residuals": modes.residuals}


def _check(args: argparse.Namespace) -> None:
    """Refuse options that do not go together, before any work is done."""
    is_guide = args.problem == "waveguide"
    if is_guide != (args.wavelength is not None):
        raise ValueError("--wavelength and --problem waveguide go together")
    if is_guide and args.sigma is not None:
        raise ValueError("--sigma does not apply to a waveguide, which takes --n-guess")
    for name in () if is_guide else GUIDE_OPTIONS:
        if getattr(args, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} needs --problem waveguide")
    if args.poisson is not None and not (args.problem == "plate" and -1 < args.poisson < 1):
        raise ValueError("--poisson needs --problem plate, and a ratio between -1 and 1")
    is_range = np.ndim(args.wavelength) or np.ndim(args.radius)
    if is_range and args.vtu and not args.vtu.endswith(".pvd"):
        raise ValueError("a range is written as a series, so --vtu must end in .pvd")
    check_outputs(args)


def _print_json(args: argparse.Namespace, mesh: bb.Mesh, columns: Columns) -> None:
    """Print the columns as JSON, with null for NaN and a second list for imaginary parts."""
    columns = columns | {
        f"{name}_imag": x.imag for name, x in columns.items() if np.iscomplexobj(x)
    }
    lists = {
        name: np.where(np.isfinite(x), x.real.astype(object), np.array(None)).tolist()
        for name, x in columns.items()
    }
    settings = {"problem": args.problem, "degree": args.degree}
    if args.problem == "plate":
        settings["poisson"] = args.poisson
    print(json.dumps({**settings, **lists, "repairs": mesh.repairs}, indent=2))


def run(args: argparse.Namespace) -> None:
    """Read and refine the mesh, solve, and print and export the modes."""
    _check(args)
    announce(f"reading {args.file}")
    mesh = bb.read_mesh(args.file, weld=args.weld)
    if args.refine < 0 or mesh.n_triangles * 4.0 ** min(args.refine, 20) > MAX_TRIANGLES:
        raise ValueError(f"--refine {args.refine} is negative, or beyond the limit on triangles")
    for _ in range(args.refine):
        mesh = mesh.refined()
    args.degree = DEGREES[args.problem] if args.degree is None else args.degree
    args.poisson = args.poisson or 0.0
    walls = None if args.fixed is None else [_name(text, mesh.boundaries) for text in args.fixed]
    mesh.select_edges(walls)  # an unknown name is an error before anything is said
    material = _material(mesh, args)
    for repair in mesh.repairs:
        say(f"note: {repair}")
    announce(f"solving on {mesh.n_triangles:,} triangles in degree {args.degree}")
    modes, columns = (_guide if args.problem == "waveguide" else _eigenvalues)(
        mesh, args, material, walls
    )
    labels = modes.parameters if modes.is_batch else {}
    if args.json:
        _print_json(args, mesh, labels | columns)
    else:
        shape = modes.numbers().shape
        table = {name: x[:, None] for name, x in labels.items()} | {"mode": np.arange(shape[-1])}
        if args.problem == "plate":
            columns["poisson"] = np.array(args.poisson)
        print_table(
            {
                name: [
                    f"{v:.1e}" if name == "residuals" else number_text(v, 10)
                    for v in np.broadcast_to(x, shape).flat
                ]
                for name, x in (table | columns).items()
            }
        )
    export(modes, args)
