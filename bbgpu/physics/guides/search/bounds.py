"""Where the modes of one sample can lie, from its materials and its mesh."""

from typing import NamedTuple

import numpy as np

from bbgpu.mesh import Mesh

from ...materials import principal_values
from ..equations import CrossSection
from .region import Rectangle

CONDUCTING = 4  # the loss tangent from which a material is a conductor
LEAKY = 0.03  # the largest Im n² of a leaky mode that is searched for, over its depth in n²
SPARSE = 10  # a cross-section has only a few modes whose β times its width is below this


class SpectralBounds(NamedTuple):
    """The region of the plane of n² that can hold modes, and what tells them from spurious ones."""

    rectangles: list[Rectangle]
    start: complex
    conductors: np.ndarray  # a mask of triangles
    cladding: complex  # the largest real and imaginary parts in the PML
    heights: np.ndarray  # of the triangles, times k
    is_passive: bool
    floor: float  # of the real part
    line: float  # below this modulus, even a mode that only decays is that of a line


def heights(mesh: Mesh) -> np.ndarray:
    """The least height of each triangle."""
    sides = mesh.points[mesh.triangles] - mesh.points[np.roll(mesh.triangles, 1, axis=1)]
    return np.asarray(2 * mesh.areas / np.linalg.norm(sides, axis=2).max(axis=1))


def _values(section: CrossSection, sample: int) -> np.ndarray:
    """The principal values of the permittivity, as (triangles, several)."""
    values = np.zeros((section.V.mesh.n_triangles, 18), complex)
    for material in section.materials:
        own = principal_values(material.tensors(np.array([sample]))[0])
        values[material.region] = np.broadcast_to(own, (len(own), 6, 3)).reshape(len(own), -1)
    if not np.isfinite(values).all():
        raise ValueError("the permittivity is not finite")
    return values


class _MetalBounds(NamedTuple):
    """What conductors and impedances allow."""

    ceiling: float  # of |n²|
    angle: float  # of n² above the dielectrics
    loss: float  # Im n² over Re n², among them


def _ceiling(dielectric: float, impedance: float, gap: float) -> float:
    """Bound |n²| for a gap (times k) between walls of a relative impedance, or a wave along one."""
    return 2 * dielectric * (1 + 2 * impedance / gap) + 16 * (dielectric * impedance) ** 2


def _subsample(values: np.ndarray, count: int) -> np.ndarray:
    distinct = np.unique(values)
    return distinct[:: 1 + len(distinct) // count]


def _of_metals(
    metals: np.ndarray, others: np.ndarray, thickness: float, gap: float
) -> _MetalBounds:
    """Bound the plasmons and lines that some metals allow. Lengths are times k."""
    least = abs(metals).min()
    angle = abs(np.angle(-metals)).max()
    subsample = _subsample(metals, 4096)[:, None]
    # Near ε = -ε′, a plasmon grows without bound.
    resonance = (
        abs(subsample) / np.maximum(abs(subsample + _subsample(others, 64)), 1e-3 * abs(subsample))
    ).max()
    impedance = resonance * max(least**-0.5, 1 / (least * thickness))
    return _MetalBounds(_ceiling(abs(others).max(), impedance, gap), 3 * angle, angle * least**-0.5)


def _of_sheet(impedance: complex, densest: float, gap: float) -> _MetalBounds:
    capacitive = 4 / abs(impedance) ** 2 * (impedance.imag > abs(impedance.real))
    return _MetalBounds(_ceiling(densest, abs(impedance), gap) + capacitive, 1, abs(impedance.real))


def spectral_bounds(section: CrossSection, sample: int, is_lossless: bool) -> SpectralBounds:
    """Bound n² by rectangles: for guided modes, for leaky ones, and for those of metals."""
    k = section.wavenumbers[sample]
    mesh = section.V.sample(sample).mesh
    stretching = section.stretching
    values = _values(section, sample)
    conducts = (values.real < 0) | (abs(values.imag) > CONDUCTING * values.real)
    conductors = conducts.any(axis=1) & ~conducts.any(axis=1).all()
    corners = mesh.points[mesh.triangles]
    thickness = k * heights(mesh)
    arcs = ((1 + section.curvatures[sample] * corners[:, :, 0]) ** 2).max(axis=1, keepdims=True)
    absorbs = stretching.absorbs(*corners.mean(axis=1).T)
    width = k * np.hypot(*np.ptp(mesh.points, axis=0))
    within = ~conductors & ~absorbs if (~conductors & ~absorbs).any() else ~conductors
    own = (values * arcs)[within]
    in_pml = (values * arcs)[absorbs & ~conductors]
    cladding = complex(in_pml.real.max(initial=0), in_pml.imag.max(initial=0))
    # A mean of ε, or of 1 / ε, lies within the angle that they span.
    densest = abs(own).max()
    losses = own.imag / abs(own).clip(min=1e-300) * (not is_lossless)
    top = 1.01 * max((own.real + abs(own.imag)).max(), 0.01 * densest)
    low = 1.5 * densest * min(losses.min(), 0)
    high = 1.5 * densest * max(losses.max(), 0)

    gap = thickness[~conductors].min()
    kinds = [_of_sheet(complex(x.impedances[sample]), densest, gap) for x in section.sheets]
    if conductors.any():
        kinds.append(_of_metals(values[conducts], own, thickness[conductors].min(), gap))
    metals = _MetalBounds(*np.max([(0, 0, 0), *kinds], axis=0))

    rectangles = []
    floor = -max(high, -low)
    if stretching.layers:
        floor = 0.8 * min(values[~conductors].real.min(), own.real.min())
        high += top * (min(metals.loss, 5 * LEAKY) + LEAKY * bool(section.curvatures[sample]))
        edge = min(top, cladding.real)
        if floor < edge:  # only below this can a straight guide leak
            rectangles.append(
                Rectangle(floor, edge, high, high + LEAKY * top, edge + high / LEAKY, -LEAKY)
            )
    rectangles.append(Rectangle(floor, top, low, high))
    resolved = (2 * (section.V.degree + 1) / thickness.min()) ** 2
    ceiling = max(top, min(metals.ceiling, top + resolved))
    if kinds and is_lossless:
        rectangles.append(Rectangle(top, ceiling, 0, 0))
    elif kinds:
        corner = min(ceiling, (SPARSE / width) ** 2)
        slope = min(1, metals.angle + LEAKY)
        rectangles.append(
            Rectangle(0, corner, 0, corner)
            if stretching.layers
            else Rectangle(0, ceiling, 0, ceiling)
        )
        rectangles.append(Rectangle(top, ceiling, 0, ceiling, top - high / slope, slope))
    line = (0.5 / width) ** 2 * (densest * width**2 < 0.01 and not is_lossless)
    start = top + 0.5j * (own.imag.min() + own.imag.max())
    is_passive = values.imag.min() >= 0 and all(
        x.impedances[sample].real >= 0 for x in section.sheets
    )
    floor = floor if stretching.layers else -np.inf
    return SpectralBounds(
        rectangles, start, conductors, cladding, thickness, is_passive, floor, line
    )


def outer_index(section: CrossSection, sample: int) -> float:
    """The index of a bend's cladding at its outer wall.

    Zero with a PML, a metal or the core there.
    """
    curvature = section.curvatures[sample]
    values = _values(section, sample)
    mesh = section.V.sample(sample).mesh
    squares = values.real.max(axis=1)
    arcs = (1 + curvature * mesh.points[mesh.triangles, 0]).max(axis=1)
    outer = squares[arcs == arcs.max()].max()
    if (
        "right" if curvature > 0 else "left"
    ) in section.stretching.layers or outer >= squares.max():
        return 0.0
    return float(max(outer, 0) ** 0.5 * arcs.max())
