"""Sweeps of modes by the default method, beside a loop that is timed on a few and scaled."""

from functools import partial

import numpy as np

import bbgpu as bb

from . import rivals
from .harness import CORES, cells_for, fresh, optional, race, require_same, required_only
from .processes import by_threads_and_processes, fastest
from .rivals import ng

SUBSET = 2 * CORES
OXIDE = 2.085


def silicon(wavelength):
    return 12.11 - 0.55 * (wavelength - 1.55)


def strip(width, scale=1.0):
    """Its triangles are the same for all widths."""

    def lines(half, inside, outside):
        steps = np.linspace(0, 1, max(3, round(outside * scale**0.5)))[1:] ** 2
        outer = half + (1.5 - half) * steps
        return np.concatenate([-outer[::-1], np.linspace(-half, half, inside), outer])

    mesh = bb.rectangle(lines(width / 2, 9, 9), lines(0.11, 6, 9))
    centres = abs(mesh.points[mesh.triangles].mean(axis=1))
    core = (centres < [width / 2, 0.11]).all(axis=1)
    return mesh.named(regions={"core": core, "oxide": ~core})


def _femwell(mesh, wavelength, cladding=OXIDE):
    """Its order 2 is our degree 1."""
    import skfem
    from femwell.maxwell.waveguide import compute_modes

    basis = skfem.Basis(rivals.skfem_mesh(mesh), skfem.ElementTriP0(), intorder=4)
    permittivity = basis.zeros() + cladding
    permittivity[mesh.regions["core"]] = silicon(wavelength)
    modes = compute_modes(
        basis, permittivity, wavelength, num_modes=2, order=2, metallic_boundaries=True
    )
    return np.sort([mode.n_eff for mode in modes])[::-1]


def femwell_loop(meshes, wavelengths, cladding=OXIDE):
    """A function of the sample. One of the two lists has a single entry."""
    return lambda i: _femwell(meshes[i % len(meshes)], wavelengths[i % len(wavelengths)], cladding)


def _row(case, result, ours, make, peer, options):
    subset = np.linspace(0, len(result) - 1, SUBSET).astype(int)
    values = result.n_eff if hasattr(result, "n_eff") else result.values
    loops = by_threads_and_processes(peer, make, subset) if make else {}
    for loop in loops.values():
        require_same(case, values[subset], loop(), 1e-7)
    seconds = race(loops | {"bbgpu": ours}, options.repeats, options.backend)
    return {
        "case": case,
        "s": seconds["bbgpu"],
        "reduced": int((result.methods == "reduced").sum()),
        "residual": result.table.residuals.max(),
        f"× {peer}": make and fastest(seconds, peer) / SUBSET * len(result) / seconds["bbgpu"],
    }


@required_only
def guide_modes(mesh, wavelength, backend, cladding=OXIDE):
    media = {"core": silicon, "oxide": cladding}
    return bb.waveguide_modes(mesh, media, wavelength, 2, degree=1, backend=backend)


def guides(options):
    """Two modes of a silicon strip."""
    mesh, has_peer = strip(0.5, options.scale), optional("femwell.maxwell.waveguide")
    wavelengths, widths = np.linspace(1.4, 1.7, 100), np.linspace(0.4, 0.6, 100)
    meshes = [strip(width, options.scale) for width in widths]
    points = np.stack([x.points for x in meshes])
    cases = {
        "100 wavelengths": (
            lambda mesh: guide_modes(mesh, wavelengths, options.backend),
            partial(femwell_loop, [mesh], wavelengths),
        ),
        "100 widths": (
            lambda mesh: guide_modes(mesh.moved(bb.batch(points)), 1.55, options.backend),
            partial(femwell_loop, meshes, [1.55]),
        ),
        "100 wavelengths, lossy": (
            lambda mesh: guide_modes(mesh, wavelengths, options.backend, OXIDE + 0.01j),
            partial(femwell_loop, [mesh], wavelengths, OXIDE + 0.01j),
        ),
    }
    for case, (ours, loop) in cases.items():
        name, timed = f"{case}, {mesh.n_triangles:,}", (lambda: fresh(mesh), ours)
        yield _row(name, ours(mesh), timed, has_peer and loop, "femwell", options)


def crystal(n):
    """Square rods of permittivity 8.9, and 60 points of the path Γ - X - M - Γ."""
    mesh = bb.unit_square(4 * max(1, round(n / 4)))
    inside = (abs(mesh.points[mesh.triangles].mean(axis=1) - 0.5) < 0.25).all(axis=1)
    path = np.linspace(0, 3, 60)
    phases = [np.pi * np.interp(path, range(4), x) for x in ([0, 1, 1, 0], [0, 0, 1, 0])]
    return mesh, np.where(inside, 8.9, 1.0), phases


@required_only
def crystal_modes(mesh, permittivity, phases, backend):
    V = bb.H1(mesh, 4, backend=backend)
    bloch = [bb.Periodic("left", "right", phases[0]), bb.Periodic("bottom", "top", phases[1])]
    return bb.eigs(bb.stiffness(V), bb.mass(V, permittivity), 6, bloch)


def bands(options):
    """Six bands in H1 of degree 4."""
    for n_triangles in 512, 2048:
        mesh, permittivity, phases = crystal(cells_for(n_triangles * options.scale))

        def ours(mesh, problem=(permittivity, phases, options.backend)):
            return crystal_modes(mesh, *problem)

        loop = ng and partial(rivals.NGSolveBands, mesh, permittivity, np.transpose(phases))
        timed = (lambda mesh=mesh: fresh(mesh), ours)
        yield _row(f"60 phases, {mesh.n_triangles:,}", ours(mesh), timed, loop, "NGSolve", options)
