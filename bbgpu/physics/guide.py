"""Full-vector modes E(x, y) exp(i(βz - ωt)) of a waveguide's cross-section.

With E_z = -iβφ and w = E_t + grad φ, Maxwell's equations are the symmetric pencil

    (curl w, curl w') - k²(ε_t (w - grad φ), w' - grad φ') = -β² [(w, w') - k²(ε_z φ, φ')].

Shifted beyond the largest β², it is definite in w and in φ, and factorizes without pivoting.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bbgpu.calculus.coefficients import Coefficient
from bbgpu.core.types import Selection
from bbgpu.forms import Form, form, mass, stiffness
from bbgpu.mesh import Mesh, MeshError
from bbgpu.spaces import H1, Dirichlet, Field, HCurl, grad
from bbgpu.sweeps.modes.pencils import Pencils
from bbgpu_backends import Array, Backend

from .materials import Layers, Material, materials, stretching


class _Terms:
    """The forms that multiply k² ε, for each material and each direction that needs its own."""

    def __init__(self, V: HCurl, W: H1, media: list[Material], pml: Layers | None) -> None:
        stretch = None if pml is None else stretching(V.first.mesh, pml)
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
            values = medium.diagonal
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


class Guide(Pencils):
    """The pencils of a cross-section, or of a batch of them, with a wavelength for each sample."""

    def __init__(
        self,
        mesh: Mesh,
        permittivity: Coefficient,
        wavelengths: np.ndarray,
        degree: int,
        pec: Selection | None,
        pml: Layers | None,
        n_guess: complex | None,
        backend: str | Backend,
    ) -> None:
        if mesh.dimension != 2:
            raise MeshError("a waveguide's cross-section must be planar")
        self.wavenumbers, media = (
            2 * np.pi / wavelengths,
            materials(mesh, permittivity, wavelengths),
        )
        V = HCurl(mesh, degree, trimmed=True, backend=backend)
        terms = _Terms(V, H1(mesh, degree + 1, backend=V.backend), media, pml)
        least, largest, are_real = zip(*(x.extremes(V.first.mesh) for x in media), strict=True)
        squares, walls = self.wavenumbers[:, None] ** 2, Dirichlet(on=pec)
        self.top = 1.01 * np.max(largest, axis=0) if n_guess is None else n_guess**2 + 0 * least[0]
        self.grids = K, M = terms.pencil(lambda medium: squares * medium.diagonal, 1)
        # d(k² ε)/dk in place of k² ε gives the derivatives of K and M.
        self.slopes = terms.pencil(
            lambda x: self.wavenumbers[:, None] * (2 * x.diagonal - x.slopes), 0
        )
        super().__init__(K, M, [walls, walls], -squares[:, 0] * self.top)
        self.is_lossless = pml is None and all(are_real)
        # At a fixed β, the frequencies of a dielectric guide are those of a Hermitian problem.
        self.signed = self.is_lossless and bool(np.min(least) > 0)
        self.from_below = self.signed and n_guess is None

    def are_modes(self, sample: int, values: np.ndarray) -> np.ndarray:
        """Pure gradients solve the pencil with β = 0. They turn up once the modes run out."""
        return abs(values) >= 1e-7 * abs(self.top[sample]) * self.wavenumbers[sample] ** 2

    def indices(self, sample: int, values: np.ndarray) -> np.ndarray:
        roots = np.sqrt(-values / self.wavenumbers[sample] ** 2 + 0j)
        n_eff = np.where(self.are_modes(sample, values), roots, np.nan)
        is_real = self.is_lossless and not (abs(n_eff.imag) > 1e-9 * abs(n_eff)).any()
        return n_eff.real if is_real else n_eff

    def group_index(self, sample: int, fields: tuple[Field, ...], value: complex) -> float:
        """By first-order perturbation; the pencil is symmetric, so a mode is its own adjoint."""

        def quadratic(grid: list) -> complex:
            entries = [(a, r, c) for r, row in enumerate(grid) for c, a in enumerate(row) if a]
            return sum(a.sample(sample)(fields[c], fields[r]) for a, r, c in entries)

        dK, dM = self.slopes
        slope = (quadratic(dK) - value * quadratic(dM)) / quadratic(self.grids[1])
        return float(np.real(-slope / (2 * np.sqrt(-value + 0j))))
