"""The pencils of a cross-section, or of a batch of them, with a wavelength for each sample."""

from dataclasses import dataclass, replace

import numpy as np

from bbgpu.calculus.coefficients import Coefficient
from bbgpu.mesh import Mesh
from bbgpu.spaces import H1, HCurl, Operand, Periodic, grad
from bbgpu.sweeps.modes.eigenproblem import Eigenproblem
from bbgpu.systems.parts import LocalVectors
from bbgpu_backends import Array, Backend

from ..materials import MaterialRange, materials, principal_values
from ..stretching import Layers, Stretching, bounding_boxes
from ..walls import Walls
from .degeneracy import is_round
from .equations import CrossSection, MaxwellPencil
from .resolution import highest_false_squares, longest_edges
from .search.bounds import CONDUCTING, heights

# The mixed form is taken below these (k h)², of a typical triangle and of the thinnest; and above
# this ratio of permittivities.
TYPICAL = 1e-6
THINNEST = 1e-12
CONTRAST = 1e5
SHIFTS = 8  # that a search is taken to be worth


@dataclass(frozen=True)
class GuideOptions:
    """The user's choices that all samples share."""

    degree: int
    walls: Walls
    pml: Layers | None
    n_guess: complex | None
    polarization: str | None
    backend: str | Backend


class Guide(Eigenproblem):
    """The eigenproblem of a cross-section.

    A plain one is real and dielectric, and can be counted.
    """

    def __init__(
        self,
        mesh: Mesh,
        permittivity: Coefficient,
        wavelengths: np.ndarray,
        curvatures: np.ndarray,
        options: GuideOptions,
    ) -> None:
        self.wavelengths = wavelengths
        self.wavenumbers = 2 * np.pi / wavelengths
        self.curvatures = curvatures
        self.polarization = options.polarization
        V = HCurl(mesh, options.degree, trimmed=True, backend=options.backend)
        W = H1(mesh, V.degree + 1, backend=V.backend)
        stretching = Stretching.of(mesh, options.pml)
        media = materials(V, permittivity, wavelengths)
        sheets = options.walls.sheets(mesh, wavelengths)
        ranges = [x.range() for x in media]
        arcs = _arcs(mesh, curvatures)
        is_mixed = bool(sheets) or self._cancels(V.first.mesh, ranges)
        self.section = CrossSection(
            V, W, media, sheets, stretching, self.wavenumbers, curvatures, is_mixed
        )
        self.equations = MaxwellPencil(self.section)
        conditions = options.walls.conditions(mesh)
        self.electric_walls = options.walls.electric(mesh)
        self.top = 1.01 * np.max([x.largest for x in ranges], axis=0) * arcs**2
        lengths = self.wavenumbers * longest_edges(mesh, [x.region for x in media])
        largest = np.array([x.largest for x in ranges]) * arcs**2
        self.highest_false = highest_false_squares(largest, lengths, V.degree)
        # The last mode that is wanted may then be any mixture with the next.
        self.has_round_core = is_round(V.first.mesh, media[int(largest[:, 0].argmax())].region)
        self.target = None if options.n_guess is None else complex(options.n_guess) ** 2
        shifts = self.top if self.target is None else np.real_if_close(self.target, 1)
        K, M = self.equations.block_forms(lambda weights: self.wavenumbers**2 * weights[0])
        bc = [conditions, conditions, None][: len(K)]
        super().__init__(K, M, bc, -(self.wavenumbers**2) * shifts)
        has_phase = any(isinstance(x, Periodic) and np.sin(x.phases).any() for x in conditions)
        self.is_symmetric = self.stiffness.symmetric and self.mass.symmetric and not has_phase
        self.is_lossless = not stretching.layers and all(x.is_hermitian for x in ranges)
        self.is_lossless &= all(np.isrealobj(x.weights) for x in sheets)
        self.is_dielectric = not (stretching.layers or is_mixed) and all(
            (x.modulus <= CONDUCTING * x.largest).all() and (x.least > 0).all() for x in ranges
        )
        self.is_real = self.is_lossless and self.is_symmetric and all(x.is_real for x in ranges)
        # At a fixed β, the frequencies of a dielectric guide are those of a Hermitian problem.
        self.signed = self.is_real and self.is_dielectric
        self.from_below = self.signed and self.target is None
        self.is_plain = self.signed and np.isrealobj(shifts) and bool(np.min(shifts) > 0)

    @property
    def repeats(self) -> int:
        return super().repeats * (1 if self.is_plain else SHIFTS)

    def _cancels(self, mesh: Mesh, ranges: list[MaterialRange]) -> bool:
        squares = (self.wavenumbers.min() * heights(mesh)) ** 2
        moduli = [x.modulus for x in ranges]
        sizes = [abs(x.least).clip(min=1) for x in ranges] + moduli
        is_slow = np.exp(np.log(squares).mean()) < TYPICAL or squares.min() < THINNEST
        return bool(is_slow or (np.max(moduli, axis=0) > CONTRAST * np.min(sizes, axis=0)).any())

    def stronger(self, factor: float) -> MaxwellPencil:
        """The pencil with a PML that stretches so many times more."""
        stretching = replace(
            self.section.stretching, strength=factor * self.section.stretching.strength
        )
        return MaxwellPencil(replace(self.section, stretching=stretching))

    @property
    def gradient(self) -> Array:
        """The matrix from a triangle's coefficients of φ to those of grad φ in E_t's basis."""
        V = self.section.V.first
        W = self.section.W.first
        backend = self.backend
        return self.cached("grad", lambda: grad(W).blocks(Operand.of(V), backend)[0, ...] * 1)

    def transverse(self, local: LocalVectors) -> tuple[Array, Array]:
        """The coefficients of E_t and of w."""
        slope = self.backend.matmul(self.gradient, local[1])
        return (
            (local[0], local[0] + slope) if self.section.is_mixed else (local[0] - slope, local[0])
        )

    def are_modes(self, sample: int, values: np.ndarray) -> np.ndarray:
        """Mark the true modes.

        Pure gradients solve the pencil with β = 0, and stand for missing ones.
        """
        floor = 1e-7 * abs(self.top[sample]) * self.wavenumbers[sample] ** 2
        return abs(values) > floor * self.is_dielectric

    def conducting_edges(self, sample: int) -> np.ndarray:
        """Mark the edges of electric walls, of impedances,
        and of very lossy or metallic triangles.
        """
        mesh = self.section.V.mesh
        conducts = np.zeros(mesh.n_edges, bool)
        for edges in self.electric_walls, *(sheet.edges for sheet in self.section.sheets):
            conducts[edges] = True
        for material in self.section.materials:
            values = principal_values(material.tensors(np.array([sample]))[0])
            is_metal = ((values.real < 0) | (abs(values.imag) > 0.1 * values.real)).any(axis=(1, 2))
            edges = mesh.topology.cell_edges[material.region]
            conducts[edges[np.broadcast_to(is_metal, len(edges))]] = True
        return conducts

    def may_be_false(self, samples: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Mark the n² (samples, m) at which the mesh could make up a mode."""
        return np.asarray((squares.real > 0) & (squares.real < self.highest_false[samples, None]))

    def exceeds_bound(self, samples: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Mark the n² (samples, m) that are above what lossless dielectrics allow."""
        is_bounded = self.is_dielectric and self.is_lossless
        return np.asarray((squares.real > self.top[samples, None]) & is_bounded)

    def indices(self, sample: int, values: np.ndarray) -> np.ndarray:
        roots = np.sqrt(-values / self.wavenumbers[sample] ** 2 + 0j)
        roots = np.where((values.real > 0) & (roots.imag < 0), -roots, roots)  # it must decay
        n_eff = np.where(self.are_modes(sample, values), roots, np.nan)
        is_real = self.is_lossless and not (abs(n_eff.imag) > 1e-9 * abs(n_eff)).any()
        return n_eff.real if is_real else n_eff


def _arcs(mesh: Mesh, curvatures: np.ndarray) -> np.ndarray:
    """The longest arc of each sample's bend, over that at x = 0."""
    if not curvatures.any():
        return np.ones(len(curvatures))
    arcs = 1 + curvatures[:, None] * bounding_boxes(mesh)[:, :, 0]
    if (arcs < -1e-12).any():
        radius = 1 / curvatures[arcs.min(axis=1).argmin()]
        raise ValueError(f"with a radius of {radius:g}, the mesh crosses the axis x = {-radius:g}")
    return np.asarray(arcs.max(axis=1))
