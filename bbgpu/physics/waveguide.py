"""Full-vector modes E(x, y) exp(i(βz - ωt)) of a waveguide's cross-section.

With E_z = -iβφ and w = E_t + grad φ, Maxwell's equations are the symmetric pencil

    (curl w, curl w') - k²(ε_t (w - grad φ), w' - grad φ') = -β² [(w, w') - k²(ε_z φ, φ')].

Shifted beyond the largest β², it is definite in w and in φ, and factorizes without pivoting.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from bbgpu.calculus.coefficients import Coefficient
from bbgpu.core.checks import check_choice
from bbgpu.core.types import Numbers, Selection
from bbgpu.forms import Form, form, mass, stiffness
from bbgpu.mesh import Mesh, MeshError
from bbgpu.problems.eigs import eigs
from bbgpu.spaces import H1, Dirichlet, HCurl, grad
from bbgpu_backends import Array, Backend, to_numpy, warn

from .materials import Layers, Material, materials, stretching
from .modes import WaveguideMode, WaveguideModes

STEP = 1e-5  # relative, for the derivative of a dispersive permittivity


class _Terms:
    """The forms that multiply k² ε, for each material and each direction that needs its own."""

    def __init__(
        self, V: HCurl, W: H1, media: list[Material], wavelengths: Array, pml: Layers | None
    ) -> None:
        self.wavelengths, stretch = wavelengths, None if pml is None else stretching(V.mesh, pml)
        self.transverse: list[tuple[Material, int, tuple]] = []
        self.axial: list[tuple[Material, Form]] = []

        def in_plane(profile: Any, x_on: int, y_on: int) -> Coefficient:
            if stretch is None:
                return profile if x_on == y_on else ((x_on * profile, 0), (0, y_on * profile))

            def tensor(x: Array, y: Array) -> tuple:
                sx, sy = stretch(x, y)
                value = profile(x, y) if callable(profile) else profile
                return (value * sy / sx if x_on else 0, 0), (0, value * sx / sy if y_on else 0)

            return tensor

        def along_axis(profile: Any, power: int = 1) -> Coefficient:
            if stretch is None:
                return profile
            return lambda x, y: (
                (profile(x, y) if callable(profile) else profile)
                * (stretch(x, y)[0] * stretch(x, y)[1]) ** power
            )

        self.curl, self.metric = stiffness(V, along_axis(1, -1)), mass(V, in_plane(1, 1, 1))
        for medium in media:
            if stretch and not (np.isscalar(medium.profile) or callable(medium.profile)):
                raise ValueError("with a PML, give the permittivity by region or as a function")
            values = medium.diagonal(wavelengths)
            directions = (
                [(0, 1, 1)] if (values[:, 0] == values[:, 1]).all() else [(0, 1, 0), (1, 0, 1)]
            )
            for axis, *on in directions:
                pairs = (V, V), (grad(W), V), (grad(W), grad(W))
                forms = tuple(
                    form(u, v, in_plane(medium.profile, *on), region=medium.region)
                    for u, v in pairs
                )
                self.transverse.append((medium, axis, forms))
            self.axial.append((medium, mass(W, along_axis(medium.profile), region=medium.region)))

    def pencil(self, weights: Callable[[Material], Array], constant: int) -> tuple[list, list]:
        """K and M, for weights (samples, 3) in place of k² ε."""
        wp: Any
        ww, wp, pp = (
            sum(weights(m)[:, axis] * forms[i] for m, axis, forms in self.transverse)
            for i in range(3)
        )
        axial = sum(weights(medium)[:, 2] * term for medium, term in self.axial)
        return [[constant * self.curl - ww, wp], [wp.T, -pp]], [
            [constant * self.metric, None],
            [None, -axial],
        ]

    def scaled(self, medium: Material, factor: float = 1.0) -> Array:
        """k² ε at `factor` times each wavenumber."""
        wavelengths = self.wavelengths / factor
        return (2 * np.pi / wavelengths[:, None]) ** 2 * medium.diagonal(wavelengths)

    def slopes(self, medium: Material) -> Array:
        """d(k² ε)/dk."""
        change = self.scaled(medium, 1 + STEP) - self.scaled(medium, 1 - STEP)
        return change * self.wavelengths[:, None] / (4 * np.pi * STEP)


def waveguide_modes(
    mesh: Mesh,
    permittivity: Coefficient,
    wavelength: Numbers,
    k: int = 1,
    *,
    degree: int = 2,
    pec: Selection | None = None,
    pml: Layers | None = None,
    n_guess: complex | None = None,
    track: bool = False,
    method: str = "auto",
    backend: str | Backend = "auto",
) -> WaveguideModes:
    """The k modes of largest effective index, or those nearest a guess, at each wavelength.

    Parameters
    ----------
    mesh : Mesh
        The cross-section.
    permittivity : number, diagonal, function, coefficient, or a dict of these by region
        A diagonal is (xx, yy, zz). A function of one argument takes the wavelength. Loss is a
        positive imaginary part.
    wavelength : float or 1-D array
        In the mesh's unit of length.
    k : int
    degree : int
        Of the transverse field.
    pec : selection, optional
        The electric walls, by default all. The rest are magnetic.
    pml : float or dict by side, optional
        The thickness of absorbing layers inside the bounding box.
    n_guess : complex, optional
    track : bool
        Follow each mode across wavelengths by its overlap.
    method : {"auto", "reduced"}
        "reduced" solves a few of many wavelengths in full, and the rest in the span of their modes.
    backend : {"auto", "numpy", "cupy"}

    Returns
    -------
    WaveguideModes
        With the arrays `n_eff`, `n_group`, `loss` and `te_fraction`, and `[i]` for a mode.

    Raises
    ------
    MeshError
        If the mesh is not planar.
    ValueError
        If a triangle has no permittivity, or a wavelength is not positive.

    Examples
    --------
    >>> guide = bb.rectangle([0, 0.5, 1, 1.5, 2], [0, 0.4, 0.8])
    >>> print(f"{bb.waveguide_modes(guide, 2.25, 1.0, degree=3).n_eff[0] ** 2:.5f}")
    2.18750
    """
    check_choice(method, ("auto", "reduced"))
    if mesh.dimension != 2:
        raise MeshError("a waveguide's cross-section must be planar")
    given = to_numpy(wavelength)
    if (
        given.ndim > 1
        or not given.size
        or given.dtype.kind not in "iuf"
        or not ((given > 0) & (given < np.inf)).all()
    ):
        raise ValueError("wavelength must be a positive number, or a 1-D array of them")
    wavelengths = np.atleast_1d(given).astype(float)
    wavenumbers, media = 2 * np.pi / wavelengths, materials(mesh, permittivity)
    V = HCurl(mesh, degree, trimmed=True, backend=backend)
    terms = _Terms(V, H1(mesh, degree + 1, backend=V.backend), media, wavelengths, pml)
    highest = np.max([medium.largest(mesh, wavelengths) for medium in media], axis=0)
    shifts = -(wavenumbers**2) * (1.01 * highest if n_guess is None else n_guess**2)
    K, M = terms.pencil(terms.scaled, 1)
    walls = Dirichlet(on=pec)
    solved = eigs(K, M, k, [walls, walls], sigma=shifts, method=method, track=track)
    squares = -solved.values / wavenumbers[:, None] ** 2
    # Pure gradients solve the pencil with β = 0. They turn up once the propagating modes run out.
    spurious = abs(squares) < 1e-7 * abs(shifts / wavenumbers**2)[:, None]
    if spurious.any():
        warn(
            f"fewer than {k} modes propagate at wavelength "
            f"{wavelengths[spurious.any(axis=1)][0]:g}; the rest are NaN"
        )
    n_eff = np.where(spurious, np.nan, np.sqrt(squares + 0j))
    lossless = pml is None and not any(np.iscomplexobj(m.diagonal(wavelengths)) for m in media)
    if (
        lossless
        and not (abs(n_eff.imag) > 1e-9 * abs(n_eff)).any()
        and all(np.isscalar(m.profile) or not np.iscomplexobj(squares) for m in media)
    ):
        n_eff = n_eff.real

    def group_index(sample: int, i: int) -> float:
        """By first-order perturbation; the pencil is symmetric, so a mode is its own adjoint."""
        fields, value = solved[sample][i], solved.values[sample, i]

        def quadratic(grid: list) -> complex:
            entries = [
                (a, fields[c], fields[r])
                for r, row in enumerate(grid)
                for c, a in enumerate(row)
                if a is not None
            ]
            return sum((a if a.batch is None else a[sample])(u, v) for a, u, v in entries)

        dK, dM = slopes()
        slope = (quadratic(dK) - value * quadratic(dM)) / quadratic(M)
        return float(np.real(-slope / (2 * n_eff[sample, i] * wavenumbers[sample])))

    slopes = cache(lambda: terms.pencil(terms.slopes, 0))
    rows = [
        WaveguideModes(
            [
                WaveguideMode(
                    solved[sample][i][0],
                    solved[sample][i][1],
                    float(wavelengths[sample]),
                    n_eff[sample, i],
                    partial(group_index, sample, i),
                )
                for i in range(k)
            ]
        )
        for sample in range(len(wavelengths))
    ]
    return WaveguideModes(rows) if given.ndim else rows[0]
