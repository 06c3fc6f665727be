"""What element matrices say about the whole matrix: symmetry, sign, and bounds on its spectrum."""

import numpy as np

from bbgpu.forms.terms import ElementMatrices
from bbgpu.mesh import Mesh
from bbgpu_backends import Array, SolveError, to_numpy

from .operator import apply_parts
from .problem import Parts


def is_hermitian(parts: Parts) -> bool:
    """Real and imaginary parts are judged apart, so that a very small loss still counts."""
    first = next(iter(parts.values()))
    backend, xp = first.backend, first.backend.xp
    if all(i == j and e.symmetric and e.dtype == xp.float64 for (i, j), e in parts.items()):
        return True
    sizes = {slot: k for place, e in parts.items() for slot, k in zip(place, e.shape, strict=True)}
    probes = {i: backend.random((first.n_triangles, k, 2), seed=i) for i, k in sizes.items()}
    images = apply_parts(parts, probes)
    for phase, sign in ((1, 1), (1j, -1)):
        pairs = [(probes[i].mT, backend.real(image * phase)) for i, image in images.items()]
        gram = sum(x @ y for x, y in pairs)
        size = sum(xp.abs(x) @ xp.abs(y) for x, y in pairs)
        skew = gram - sign * xp.matrix_transpose(gram)
        if not bool(xp.all(xp.abs(skew) <= 1e-12 * (size + xp.matrix_transpose(size)))):
            return False
    return True


def _hermitian_part(elements: ElementMatrices) -> Array:
    return (elements.blocks + elements.backend.conj(elements.blocks).mT) / 2


def is_semidefinite(elements: ElementMatrices) -> bool:
    """Of the Hermitian part, on every triangle."""
    backend, xp = elements.backend, elements.backend.xp
    if elements.has_semidefinite_terms:
        return True
    if all(term.semidefinite and weight.real < 0 for weight, term in elements.terms):
        return False
    blocks = _hermitian_part(elements)
    values = backend.fill(
        lambda c: xp.linalg.eigvalsh(blocks[c, ...]), blocks.shape[0], 64 * blocks.shape[1] ** 2
    )
    return bool(xp.all(values[:, 0] >= -1e-13 * values[:, -1]))


def lower_bound(stiffness: ElementMatrices, mass: ElementMatrices) -> float:
    """No eigenvalue is below the lowest one of a single triangle."""
    if is_semidefinite(stiffness):
        return 0.0
    backend, xp = mass.backend, mass.backend.xp
    values, vectors = xp.linalg.eigh(_hermitian_part(mass))
    if not bool(xp.all(values > 0)):
        raise SolveError(
            "neither K nor M is definite, so the spectrum has no known start: give sigma"
        )
    root = vectors / xp.sqrt(values)[:, None, :]
    return float(
        xp.min(xp.linalg.eigvalsh(backend.conj(root).mT @ _hermitian_part(stiffness) @ root))
    )


def spectral_unit(
    stiffness: ElementMatrices, mass: ElementMatrices, mesh: Mesh, degree: int
) -> float:
    """About the size of the lowest eigenvalues: a triangle's, scaled up to the whole domain."""
    xp = mass.backend.xp
    top, bottom = (to_numpy(xp.sum(e.row_bounds(), axis=1)) for e in (stiffness, mass))
    order = max(t.derivatives for _, t in stiffness.terms) - max(
        t.derivatives for _, t in mass.terms
    )
    if not (both := (top > 0) & (bottom > 0)).any():
        return float(top.sum() / bottom.sum()) or 1.0
    shrink = mesh.areas[both] / (np.ptp(mesh.points, axis=0) ** 2).sum() / max(degree, 1) ** 2
    return float((top[both] / bottom[both] * shrink ** (order / 2)).min())
