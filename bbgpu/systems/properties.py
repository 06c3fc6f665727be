"""What element matrices say about the whole matrix: symmetry, sign, and bounds on its spectrum."""

import numpy as np

from bbgpu.forms.terms import ElementMatrices
from bbgpu.mesh import Mesh
from bbgpu_backends import Array, Backend, to_numpy

from .parts import BlockMatrices, apply_parts, combined, joint_blocks


def is_hermitian(parts: BlockMatrices) -> bool:
    """Test every element matrix on random vectors.

    Real and imaginary parts are judged apart, so that a very small loss still counts.
    """
    first = next(iter(parts.values()))
    backend = first.backend
    xp = first.backend.xp
    if all(i == j and e.symmetric and e.dtype == xp.float64 for (i, j), e in parts.items()):
        return True
    # Each sample of a triangle counts as a triangle.
    parts = {place: ElementMatrices(backend, e.terms) for place, e in parts.items()}
    sizes = _sizes(parts)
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


def _hermitian_part(backend: Backend, parts: BlockMatrices, sizes: dict[int, int]) -> Array:
    blocks = joint_blocks(backend, parts, sizes)
    return (blocks + backend.conj(blocks).mT) / 2


def _sizes(parts: BlockMatrices) -> dict[int, int]:
    sizes = {slot: k for place, e in parts.items() for slot, k in zip(place, e.shape, strict=True)}
    return dict(sorted(sizes.items()))


def _extremes(parts: BlockMatrices) -> tuple[Array, Array]:
    """Each triangle's lowest and highest eigenvalue of the Hermitian part, at unit diagonal."""
    backend = next(iter(parts.values())).backend
    xp = backend.xp
    blocks = _hermitian_part(backend, parts, _sizes(parts))
    roots = xp.sqrt(backend.safe_divisor(xp.abs(xp.linalg.diagonal(blocks))))

    def spectrum(chunk: slice) -> Array:
        return xp.linalg.eigvalsh(
            blocks[chunk, ...] / (roots[chunk, :, None] * roots[chunk, None, :])
        )

    values = backend.fill(spectrum, blocks.shape[0], 64 * blocks.shape[1] ** 2)
    return to_numpy(values[:, 0]), to_numpy(values[:, -1])


def is_semidefinite(parts: BlockMatrices) -> bool:
    """Whether the Hermitian part is positive semidefinite on every triangle."""
    diagonal = [e for (i, j), e in parts.items() if i == j]
    if len(diagonal) == len(parts) and all(e.has_semidefinite_terms for e in diagonal):
        return True
    if any(all(t.semidefinite and w.real < 0 for w, t in e.terms) for e in diagonal):
        return False
    lowest, highest = _extremes(parts)
    return bool((lowest >= -1e-13 * highest).all())


def reaches_everything(parts: BlockMatrices, n_unknowns: int) -> bool:
    """Whether a mass gives every local function some weight, unlike one on a boundary or region."""
    for i in range(n_unknowns):
        if (i, i) not in parts:
            return False
        xp = parts[i, i].backend.xp
        bounds = parts[i, i].row_bounds()
        if not bool(xp.all(bounds > 1e-24 * xp.max(bounds, axis=1, keepdims=True))):
            return False
    return True


def lower_bound(stiffness: BlockMatrices, mass: BlockMatrices) -> float | None:
    """Bound the eigenvalues from below by the lowest one of a single triangle, or return None.

    M must be semidefinite. Unknowns without mass must be multipliers, which only raise the
    eigenvalues.
    """
    sizes = _sizes(mass)
    own = {(i, j): e for (i, j), e in stiffness.items() if i in sizes and j in sizes}
    others = {(i, j): e for (i, j), e in stiffness.items() if i not in sizes and j not in sizes}
    if others and is_hermitian(stiffness) and not is_semidefinite(combined((-1, others))):
        return 0.0 if is_semidefinite(stiffness) else None
    if is_semidefinite(own):
        return 0.0
    backend = next(iter(mass.values())).backend
    xp = backend.xp
    values, vectors = xp.linalg.eigh(_hermitian_part(backend, mass, sizes))
    if not bool(xp.all(values > 0)):
        return None
    root = vectors / xp.sqrt(values)[:, None, :]
    reduced = backend.conj(root).mT @ _hermitian_part(backend, own, sizes) @ root
    return float(xp.min(xp.linalg.eigvalsh(reduced)))


def spectral_units(
    stiffness: ElementMatrices, mass: ElementMatrices, mesh: Mesh, degree: int
) -> np.ndarray:
    """Estimate the size of each sample's lowest eigenvalues: a triangle's, scaled to the domain."""
    backend = mass.backend
    xp = mass.backend.xp
    top = stiffness.totals()
    bottom = mass.totals()
    power = (stiffness.derivatives - mass.derivatives) / 2

    def shrinking() -> Array:
        shares = mesh.areas / (np.ptp(mesh.points, axis=0) ** 2).sum() / max(degree, 1) ** 2
        return backend.asarray(shares[:, None] ** power)

    ratios = top / backend.safe_divisor(bottom) * mesh.cached((backend, degree, power), shrinking)
    ratios = xp.where((top > 0) & (bottom > 0), ratios, xp.full_like(ratios, xp.inf))
    overall = xp.sum(top, axis=0) / backend.safe_divisor(xp.sum(bottom, axis=0))
    least, overall = to_numpy(xp.stack([xp.min(ratios, axis=0), backend.safe_divisor(overall)]))
    return np.where(np.isinf(least), overall, least)
