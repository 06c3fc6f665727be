"""A matrix as element matrices between the unknowns of a mixed problem."""

from typing import TypeAlias

from bbgpu.forms.terms import ElementMatrices
from bbgpu_backends import Array, Backend

BlockMatrices: TypeAlias = dict[tuple[int, int], ElementMatrices]  # by (test, trial)
# Arrays (n_triangles, k, columns) by unknown. What is missing is zero.
LocalVectors: TypeAlias = dict[int, Array]


def apply_parts(parts: BlockMatrices, local: LocalVectors) -> LocalVectors:
    result: LocalVectors = {}
    for (i, j), elements in parts.items():
        if j in local:
            product = elements.apply(local[j])
            result[i] = result[i] + product if i in result else product
    return result


def adjoint_parts(parts: BlockMatrices) -> BlockMatrices:
    return {(j, i): elements.adjoint() for (i, j), elements in parts.items()}


def combined(*weighted: tuple[complex, BlockMatrices]) -> BlockMatrices:
    """Σ weight × parts."""
    terms: dict[tuple[int, int], list] = {}
    for weight, parts in weighted:
        for place, elements in parts.items():
            backend = elements.backend
            samples = elements.samples
            terms.setdefault(place, []).extend((weight * w, term) for w, term in elements.terms)
    return {place: ElementMatrices(backend, summands, samples) for place, summands in terms.items()}


def joint_blocks(backend: Backend, parts: BlockMatrices, sizes: dict[int, int]) -> Array:
    """Join the element matrices of some fields into one matrix for each triangle.

    `sizes` gives the number of local functions of each field that is wanted.
    """
    parts = {(i, j): e for (i, j), e in parts.items() if i in sizes and j in sizes}
    if len(sizes) == 1:
        return next(iter(parts.values())).blocks
    spans = {}
    end = 0
    for i, size in sizes.items():
        spans[i] = slice(end, end + size)
        end += size
    dtype = backend.xp.result_type(*(elements.dtype for elements in parts.values()))
    blocks = backend.zeros((next(iter(parts.values())).n_triangles, end, end), dtype)
    for (i, j), elements in parts.items():
        blocks[:, spans[i], spans[j]] = backend.cast(elements.blocks, dtype)
    return blocks
