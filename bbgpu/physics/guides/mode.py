"""A waveguide's mode, which knows its physics."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bbgpu import bernstein
from bbgpu.calculus.between import product_integral
from bbgpu.calculus.coefficients import Coefficient
from bbgpu.calculus.expressions import Arithmetic
from bbgpu.core.text import number_text
from bbgpu.core.types import Name, Numbers, Selection
from bbgpu.forms import Form, form, mass
from bbgpu.spaces import Field, HDiv, Report, curl, grad
from bbgpu.spaces.space import Space
from bbgpu_backends import Array, to_numpy

from ..media import Medium
from ..walls import IMPEDANCE
from .classifier import share_inside, share_outside
from .perturbation import Eigenpair

LEAN = 0.8, 0.5  # of the weight that decides a sign, for each width of the mode in x and in y
CARRIES_POWER = 0.01  # the least share of the unconjugated product that counts as a flow


def decibels(beta: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(beta), 20 / np.log(10) * beta.imag, np.nan)


class WaveguideMode:
    """One mode of a waveguide, with its index, its fields and the numbers that follow from them.

    The fields carry unit power: ½ Re ∫ E × conj(H) · z = 1, with lengths in the mesh's unit.

    Those of an evanescent mode, which carries none, have ½ |∫ E × H · z| = 1. `E_t`, `E_z`, `H_t`
    and `H_z` are fields. Inside a PML they have no physical meaning.
    """

    def __init__(self, pair: Eigenpair, n_eff: complex, report: Report, keeps_phase: bool) -> None:
        section = pair.guide.section
        self.report = report
        self._keeps_phase = keeps_phase
        self._pair: Eigenpair | None = pair
        self._spaces = section.V.sample(pair.sample), section.W.sample(pair.sample)
        self._frame = section.stretching
        self._curvature = float(section.curvatures[pair.sample])
        self.wavelength = float(pair.guide.wavelengths[pair.sample])
        self.n_eff = n_eff
        self.beta = 2 * np.pi / self.wavelength * n_eff

    def __repr__(self) -> str:
        n_eff = number_text(self.n_eff, 8)
        return f"<WaveguideMode: n_eff {n_eff} at wavelength {self.wavelength:g}>"

    def __getstate__(self) -> dict[str, object]:
        """Pickle the mode without its problem, which after that only the dispersion needs."""
        known = {name: getattr(self, name) for name in ("n_group", "_raw", "_displacement")}
        known["_conducting_edges"] = self._conducting_edges
        return self.__dict__ | known | {"_pair": None}

    @property
    def _equations(self) -> Eigenpair:
        if self._pair is None:
            raise ValueError("a pickled mode has left its equations behind: ask for this before")
        return self._pair

    @property
    def _exists(self) -> bool:
        return bool(np.isfinite(self.n_eff))

    # Fields

    @cached_property
    def _raw(self) -> tuple[Field, Field, Field]:
        """E_t, w and φ as they were found."""
        pair = self._equations
        V, W = self._spaces
        arrays = *pair.guide.transverse(pair.local), pair.local[1]
        E, w, phi = (
            Field(X, c[:, :, 0], self.report) for X, c in zip((V, V, W), arrays, strict=True)
        )
        return E, w, phi

    @property
    def phase(self) -> complex:
        """The phase of E_t's main component as it was found, weighted to its upper right lobe."""
        E = self._raw[0]
        backend = E.backend
        xp = E.backend.xp
        points, weights = bernstein.triangle_rule(E.degree)
        places = np.moveaxis(E.mesh.positions(points), 2, 0)
        sizes = backend.asarray(
            E.mesh.areas[:, None] * abs(weights) * ~self._frame.absorbs(*places)
        )
        values = E.sample(points)
        offsets = backend.asarray(np.ascontiguousarray(places))
        squares = xp.abs(values) ** 2 * sizes
        density = xp.sum(squares, axis=0) / xp.sum(squares)
        offsets = offsets - xp.sum(offsets * density, axis=(1, 2), keepdims=True)
        widths = xp.sqrt(xp.sum(offsets**2 * density, axis=(1, 2), keepdims=True))
        steps = xp.clip(offsets / backend.safe_divisor(widths), -4.0, 4.0)
        lean = xp.exp(LEAN[0] * steps[0, ...] + LEAN[1] * steps[1, ...]) * sizes
        moments, shares = (to_numpy(xp.sum(x, axis=(1, 2))) for x in (values * lean, squares))
        return np.sign(moments[int(shares[0] < 0.96 * shares[1])]).item() or 1

    def _metric(self, with_pml: bool = False) -> Coefficient:
        """What takes w to H_t × z, but for a constant."""
        V = self._spaces[0]
        stretching = self._frame if with_pml else replace(self._frame, layers={})
        if not (stretching.layers or self._curvature):
            return 1
        return Medium(V.mesh, V.backend, 1, "plane", stretching, self._curvature, -1)

    @cached_property
    def _flow(self) -> Form:
        return mass(self._spaces[0], self._metric())

    @cached_property
    def _scale(self) -> complex:
        if not self._exists:
            raise ValueError("this mode does not propagate")
        E = self._raw[0]
        H = self._raw[1] * (self.n_eff / IMPEDANCE)
        power, product = (complex(self._flow(E, x)) / 2 for x in (H.conj(), H))
        size = abs(power.real if abs(power.real) > CARRIES_POWER * abs(product) else product)
        return complex(1 if self._keeps_phase else np.conj(self.phase)) / size**0.5

    def _scaled(self, which: int, factor: complex = 1) -> Field:
        scale = self._scale * factor
        return self._raw[which] * (scale if scale.imag else scale.real)

    def _unbent(self, u: Field) -> Field:
        """Divide a field by the length of the arc."""
        if not self._curvature:
            return u
        assert isinstance(u.space, Space)
        return u.space.interpolate(u / partial(_arc, self._curvature))

    @property
    def E_t(self) -> Field:
        return self._scaled(0)

    @property
    def E_z(self) -> Field:
        return self._unbent(self._scaled(2, -1j * self.beta))

    @property
    def _turned_H(self) -> Field:
        """H_t × z, but for the metric, so that E × H · z is a dot product."""
        return self._scaled(1, self.n_eff / IMPEDANCE)

    @property
    def H_t(self) -> Field:
        V = self._spaces[0]
        turned = HDiv(V.mesh, V.degree, trimmed=True, backend=V.backend)
        return Field(turned, self._unbent(self._turned_H).coefficients)

    @property
    def H_z(self) -> Field:
        return curl(self.E_t) * (self.wavelength / (2j * np.pi * IMPEDANCE))

    def E(self, x: Numbers, y: Numbers) -> Array:
        """(E_x, E_y, E_z) at points."""
        return _three(self.E_t, self.E_z, x, y)

    def H(self, x: Numbers, y: Numbers) -> Array:
        """(H_x, H_y, H_z) at points."""
        return _three(self.H_t, self.H_z, x, y)

    # Numbers

    @property
    def loss(self) -> float:
        """The loss in dB for each unit of length."""
        return float(decibels(np.asarray(self.beta)))

    @cached_property
    def n_group(self) -> float:
        return self._equations.group_index() if self._exists else np.nan

    @cached_property
    def dispersion(self) -> float:
        """d n_group / d wavelength, which is c D. In 1/µm, 3335.64 times it is in ps/(nm km)."""
        return self._equations.dispersion() if self._exists else np.nan

    def _square(self, weight: Coefficient = 1) -> float:
        E = self._raw[0]
        return float(mass(E.space, weight)(E, E.conj()).real)

    @cached_property
    def te_fraction(self) -> float:
        """The share of |E_x|² in |E_t|²."""
        return self._square(((1, 0), (0, 0))) / self._square() if self._exists else np.nan

    @cached_property
    def pml_fraction(self) -> float:
        """The share of |E_t|² that lies in the PML."""
        if not (self._exists and self._frame.layers):
            return 0.0 if self._exists else np.nan
        inside, outside = (
            self._square(partial(f, self._frame)) for f in (share_inside, share_outside)
        )
        return inside / (inside + outside)

    @cached_property
    def effective_area(self) -> float:
        """(∫ |E|²)² / ∫ |E|⁴, outside the PML."""
        if not self._exists:
            return np.nan
        across = self.E_t * self.E_t.conj()
        along = self.E_z * self.E_z.conj()
        square: Arithmetic = across.real.sum() + along.real
        if self._frame.layers:
            square = square * partial(share_outside, self._frame)
        return float(np.real(square.integral() ** 2 / (square * square).integral()))

    def confinement(self, region: Selection) -> float:
        """The share of the power that flows in a region."""
        if not self._exists:
            return np.nan
        shares = self._flow.per_triangle(self.E_t, self._turned_H.conj())
        inside = shares[self._spaces[0].mesh.select_triangles(region)].sum()
        total = shares.sum()
        carries = abs(total.real) > CARRIES_POWER * abs(total)
        return float(inside.real / total.real if carries else (inside / total).real)

    @cached_property
    def _displacement(self) -> Array | None:
        return self._equations.displacement(self._raw[2]) if self._exists else None

    @cached_property
    def _conducting_edges(self) -> np.ndarray:
        return self._equations.guide.conducting_edges(self._equations.sample)

    def _require_conductor(self, name: object, triangles: np.ndarray, edges: np.ndarray) -> None:
        """Raise unless some edges, and those around some triangles, can carry a current."""
        mesh = self._spaces[0].mesh
        around = mesh.select_edges(mesh.boundary_of(triangles)) if len(triangles) else edges[:0]
        if not self._conducting_edges[np.concatenate([edges, around])].all():
            raise ValueError(
                f"{name!r} is no conductor, so it carries no current: list its edges in pec=, "
                f"with all other electric walls, or give it the permittivity of a metal"
            )

    def impedance(self, conductor: Name | list[Name]) -> complex:
        """2 P / |I|² in ohms, for the complex power and the current in regions or on boundaries."""
        if not self._exists:
            return np.nan
        V, W = self._spaces
        mesh = V.mesh
        xp = V.backend.xp
        names = conductor if isinstance(conductor, list) else [conductor]
        regions = [x for x in names if x in mesh.regions or x in mesh.regions.tags]
        inside = mesh.select_triangles(regions)
        edges = mesh.select_edges([x for x in names if x not in regions])
        self._require_conductor(conductor, inside, edges)
        is_on = np.zeros(mesh.n_vertices)
        is_on[mesh.triangles[inside]] = 1
        is_on[mesh.edges[edges]] = 1
        # Ampère's law, tested with a function that is one on the conductor.
        loads = form(V, grad(W), self._metric(True))(self._raw[1]).blocks + self._displacement
        shares = to_numpy(xp.sum(loads * W.from_vertices(is_on).coefficients, axis=1))
        current = np.delete(shares, inside).sum() * self._scale * self.n_eff / IMPEDANCE
        return complex(self._flow(self.E_t, self._turned_H.conj()) / abs(current) ** 2)

    def overlap(self, other: "WaveguideMode", *, conjugate: bool = True) -> complex:
        """¼ ∫ (E × conj(H') + conj(E') × H) · z: one with itself. The meshes may differ.

        Without `conjugate`, lossy and leaky modes are orthogonal too.
        """
        mine = self.E_t, self._flux(not conjugate)
        theirs = [u.conj() if conjugate else u for u in (other._flux(not conjugate), other.E_t)]
        return sum(map(product_integral, mine, theirs)) / 4

    def _flux(self, with_pml: bool) -> Arithmetic:
        """H_t × z, with the metric of a bend, and perhaps of the PML."""
        H = self._turned_H
        metric = self._metric(with_pml)
        if not isinstance(metric, Medium):
            return H
        return H @ metric if metric.stretching.layers else H * metric


def _arc(curvature: float, x: Array, y: Array) -> Array:
    return 1 + curvature * x


def _three(transverse: Field, axial: Field, x: Numbers, y: Numbers) -> Array:
    backend = axial.backend
    xp = axial.backend.xp
    parts = [transverse(x, y), backend.asarray(axial(x, y))[None, ...]]
    return xp.concat([backend.cast(part, xp.complex128) for part in parts])
