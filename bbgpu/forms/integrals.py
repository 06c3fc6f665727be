"""Bilinear forms and loads, as users make them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from bbgpu.calculus import piola
from bbgpu.calculus.batched.summands import Scale, length_of, replaced, resolved, split
from bbgpu.calculus.coefficients import ELSEWHERE, Coefficient, Shapes, as_number
from bbgpu.calculus.evaluation import OnMesh
from bbgpu.calculus.integration import Domain, require_one_value
from bbgpu.core.batch import Batch, Chunk, Formula, on_host
from bbgpu.core.checks import batch_length
from bbgpu.core.copies import copied_data
from bbgpu.core.spill import spilling
from bbgpu.core.types import Numbers, Selection
from bbgpu.mesh import MeshBatch
from bbgpu.spaces import Constraints, Operand, SpaceData, curl, div, grad
from bbgpu.spaces.data import require_one_mesh
from bbgpu.spaces.operand import as_operand
from bbgpu_backends import HOST, Array, to_numpy

from .algebra import Weight
from .bilinear import Form
from .integrands import Integrand, geometry_term, in_precision, patch_load
from .loads import Load
from .points import (
    MovingPoints,
    checked_points,
    moving_places,
    moving_vectors,
    point_vectors,
    strengths,
)
from .terms import ElementMatrices, Term
from .varying import Integral, Piece, Stacked, Varying

# Broken coefficients of all samples. Their terms then take some hundred megabytes.
MOST_STACKED = 1 << 22


@spilling
def form(
    trial: SpaceData | Operand,
    test: SpaceData | Operand,
    coefficient: Coefficient = 1,
    *,
    region: Selection | None = None,
    boundary: Selection | None = None,
    order: int | None = None,
) -> Form:
    """∫ test · coefficient · trial, never conjugated.

    On a boundary, H(curl) and H(div) functions are their traces.

    Parameters
    ----------
    trial, test : Space, or a derivative of one
    coefficient : coefficient
        A number, a tensor with the test's indices first, a value for each triangle, a function of
        position, a field, a batch, or a dict of these by region. Between the gradient of a vector
        and a vector, a velocity w gives the convection (w·∇)u.
    region : selection, optional
        The triangles, by default all. With `boundary`, the side from which the edges are seen.
    boundary : selection, optional
        Integrate over these edges, or with True over the whole boundary.
    order : int, optional
        Of the quadrature, where coefficient or geometry varies within triangles.

    Returns
    -------
    Form

    Raises
    ------
    ValueError
        If shapes do not agree, or the integrand has two values on an interior line.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 1)
    >>> drift = bb.form(bb.grad(V), V, (3, 0))
    >>> print(f"{drift(V.interpolate(lambda x, y: x), V.interpolate(1)):.1f}")
    3.0
    """
    trial = as_operand(trial)
    test = as_operand(test)
    require_one_mesh(test.space, trial.space)
    if test.mapping != trial.mapping:  # otherwise the orientation's sign is squared
        test.require_orientation()
        trial.require_orientation()
    domain = Domain.of(test.space.mesh, region, boundary)
    integral = Integral(_form_terms, (trial, test), coefficient, domain, order)
    result = Form(trial.space, test.space, _weighted(integral, _form_shapes(trial, test, domain)))
    values = coefficient.values() if isinstance(coefficient, Mapping) else [coefficient]
    result.has_field_coefficient = any(isinstance(x, OnMesh) and not x.is_portable for x in values)
    return result


def _weighted(
    integral: Integral[Piece], shapes: Shapes
) -> list[tuple[Weight, Piece | Varying[Piece]]]:
    """Integrate each summand of a coefficient, giving the weighted terms of a form or load."""
    mesh = integral.domain.mesh
    terms = list[tuple[Weight, Piece | Varying[Piece]]]()
    batch_length([mesh.batch, length_of(integral.coefficient)])
    whole = resolved(integral.coefficient, mesh, integral.operands[0].space.backend)
    for coefficient, scale in split(whole, shapes, mesh.n_triangles, ELSEWHERE):
        weight: Weight | None = None if scale is None else scale.weights()
        if weight is not None:
            scale = None
        elif len(integral.operands) == 2 and as_number(coefficient) is not None:
            weight = as_number(coefficient)
            coefficient = 1  # so that K - 2 M and K - 3 M share their geometry
        if scale and not scale.is_uniform and integral.domain.both_sides():
            raise ValueError("a value for each triangle has two on an interior line: give region=")
        weight = 1 if weight is None else weight
        own = replace(integral, coefficient=coefficient)
        if length_of(coefficient):
            terms.append((weight, _for_each_sample(own, scale)))
        elif isinstance(mesh, MeshBatch):
            later = replace(own, coefficient=copied_data(coefficient))
            terms.append((weight, Varying(own.on(mesh.first), scale, later)))
        elif scale:
            terms.append((weight, Varying(own.on(mesh), scale)))
        else:
            terms += [(weight, piece) for piece in own.on(mesh)]
    return terms


def _for_each_sample(integral: Integral[Piece], scale: Scale | None) -> Varying[Piece]:
    """Integrate a batch of fields or expressions: now if that takes little memory,
    or else later.
    """
    space = integral.operands[0].space
    n = integral.batch or 1
    if integral.domain.both_sides():  # one sample shows whether it has two values there
        first = integral.picked(0)
        first.on(first.domain.mesh)
    if n * space.n_broken <= MOST_STACKED:
        return Stacked(integral.on_chunk(Chunk(np.arange(n), space.backend)), scale, samples=n)
    later = replace(integral, coefficient=copied_data(integral.coefficient))
    return Varying(later.on_chunk(Chunk(np.zeros(1, int), space.backend)), scale, later)


def _form_shapes(trial: Operand, test: Operand, domain: Domain) -> Shapes:
    tensor = test.shape + trial.shape
    if len(test.shape) == 1 and trial.shape[:-1] == test.shape:
        return tensor, trial.shape[-1:]
    return ((), tensor) if test.shape == trial.shape or domain.edges is not None else (tensor,)


def _form_terms(
    trial: Operand, test: Operand, coefficient: object, domain: Domain, order: int | None
) -> list[Term]:
    is_whole = domain.edges is None and domain.inside.all() and not domain.mesh.curved
    if is_whole and as_number(coefficient) == 1:
        return [geometry_term(trial, test)[0]]
    terms, *sides = (_terms(trial, test, coefficient, part, order) for part in _with_sides(domain))
    if sides:
        images = [_image(trial.space, side) for side in sides]
        _require_same(test.space, images, trial.space.straightened().shift)
    return terms


def _with_sides(domain: Domain) -> list[Domain]:
    """The domain, and its interior lines from each side. A batch of meshes checked its first."""
    return [domain] if domain.mesh.batch else [domain, *domain.both_sides()]


def _terms(
    trial: Operand, test: Operand, coefficient: object, domain: Domain, order: int | None
) -> list[Term]:
    space = test.space
    patches = domain.patches(space.backend, coefficient, _form_shapes(trial, test, domain))
    if patches:
        return [Integrand(trial, test, patch, domain).term(order) for patch in patches]
    nothing = space.backend.zeros((space.mesh.n_triangles * space.mesh.geometry.samples, 1))
    reference = np.zeros((1, space.layout.size, trial.space.layout.size))
    return [Term(in_precision(nothing, space), reference, trial == test, True)]


def _image(trial: SpaceData, terms: list[Term]) -> Array:
    """The load that some terms make of a random function of the space."""
    basis = Constraints(trial).eliminate().null_space.broken(HOST)
    backend = trial.backend
    probe = (basis @ HOST.random(basis.shape[1])).reshape(-1, trial.layout.size, 1)
    return ElementMatrices(backend, [(1, term) for term in terms]).apply(backend.asarray(probe))


def _require_same(test: SpaceData, loads: list[Array], shift: float = 0.0) -> None:
    """Raise unless the loads from the two sides of interior lines agree on the whole space."""
    basis = Constraints(test).eliminate().null_space.broken(HOST).T
    first, second = (to_numpy(load).ravel() for load in loads)
    size = (abs(basis) @ (abs(first) + abs(second))).max(initial=0)
    slack = 10 * (shift + test.straightened().shift) + 1e-5 * (test.dtype == np.float32)
    require_one_value(basis @ first, basis @ second, size, slack)


def mass(
    V: SpaceData | Operand,
    coefficient: Coefficient = 1,
    *,
    region: Selection | None = None,
    boundary: Selection | None = None,
    order: int | None = None,
) -> Form:
    """∫ v · coefficient · u, which is `form(V, V)`.

    Parameters
    ----------
    V : Space, or a derivative of one
    coefficient : coefficient
        A number, a tensor with the test's indices first, a value for each triangle, a function of
        position, a field, a batch, or a dict of these by region.
    region : selection, optional
        The triangles, by default all. With `boundary`, the side from which the edges are seen.
    boundary : selection, optional
        Integrate over these edges, or with True over the whole boundary.
    order : int, optional
        Of the quadrature, where coefficient or geometry varies within triangles.

    Returns
    -------
    Form

    Raises
    ------
    ValueError
        If shapes do not agree, or the integrand has two values on an interior line.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 1)
    >>> print(f"{bb.mass(V, boundary=True).assemble().sum():.1f}")  # the perimeter
    4.0
    """
    return form(V, V, coefficient, region=region, boundary=boundary, order=order)


def stiffness(
    V: SpaceData | Operand,
    coefficient: Coefficient = 1,
    *,
    region: Selection | None = None,
    boundary: Selection | None = None,
    order: int | None = None,
) -> Form:
    """The form of a space's own derivative: grad in H1, curl in H(curl), div in H(div).

    Parameters
    ----------
    V : Space
    coefficient : coefficient
        A number, a tensor with the test's indices first, a value for each triangle, a function of
        position, a field, a batch, or a dict of these by region.
    region : selection, optional
        The triangles, by default all. With `boundary`, the side from which the edges are seen.
    boundary : selection, optional
        Integrate over these edges, or with True over the whole boundary.
    order : int, optional
        Of the quadrature, where coefficient or geometry varies within triangles.

    Returns
    -------
    Form

    Raises
    ------
    ValueError
        If shapes do not agree, or the integrand has two values on an interior line, or V is L2.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 1)
    >>> u = V.interpolate(lambda x, y: x + 2 * y)
    >>> print(f"{bb.stiffness(V)(u, u):.1f}")
    5.0
    """
    own = {piola.COVARIANT: curl, piola.CONTRAVARIANT: div}.get(as_operand(V).mapping, grad)
    if isinstance(V, SpaceData) and not V.has_trace:
        raise ValueError(
            f"{V} has no derivative of its own; form(grad(V), grad(V)) is the broken one"
        )
    return form(own(V), own(V), coefficient, region=region, boundary=boundary, order=order)


@spilling
def load(
    test: SpaceData | Operand,
    f: Coefficient,
    *,
    region: Selection | None = None,
    boundary: Selection | None = None,
    order: int | None = None,
    at: tuple[Numbers, ...] | None = None,
) -> Load:
    """The functional ∫ f · test, never conjugated.

    Parameters
    ----------
    test : Space, or a derivative of one
    f : coefficient
        On a boundary, a scalar meets the counterclockwise tangential component of an H(curl)
        function, and the outward normal component of an H(div) function.
    region : selection, optional
        The triangles, by default all. With `boundary`, the side from which the edges are seen.
    boundary : selection, optional
        Integrate over these edges, or with True over the whole boundary.
    order : int, optional
        Of the quadrature, where coefficient or geometry varies within triangles.
    at : (x, y) or (x, y, z), optional
        Point sources instead: Σ f · test there. Each coordinate is a number, an array or a
        batch. Where the test function jumps, its values around the point are averaged.

    Returns
    -------
    Load

    Raises
    ------
    ValueError
        If shapes do not agree, or the integrand has two values on an interior line.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 1)
    >>> print(f"{bb.load(V, lambda x, y: x)(V.interpolate(1)):.1f}")
    0.5
    """
    test = as_operand(test)
    test.require_orientation()
    if at is not None:
        if not (region is None and boundary is None and order is None):
            raise ValueError("a point source has no region, boundary or order")
        return _point_sources(test, f, at)
    domain = Domain.of(test.space.mesh, region, boundary)
    integral = Integral(_load_vectors, (test,), f, domain, order)
    return Load(test.space, _weighted(integral, _load_shapes(test, domain)))


def _point_sources(test: Operand, f: Coefficient, at: tuple[Numbers, ...]) -> Load:
    """The load of point sources, whose strengths and places may hold batches."""
    mesh = test.space.mesh
    are_moving = length_of(at) is not None
    batch_length([mesh.batch, length_of(f), length_of(at)])
    points = moving_places(mesh, at) if are_moving else checked_points(mesh, at)
    terms = list[tuple[Weight, Array | Varying[Array]]]()
    numbers = replaced(f, lambda x: Batch(on_host(x)) if isinstance(x, Formula) else x)
    for strength, scale in split(numbers, (test.shape,), 1, 0):
        if are_moving:
            sources = MovingPoints.of(strength, test.shape, points)
            moving = Integral(moving_vectors, (test,), sources, Domain.of(mesh), None)
            terms.append((1, _for_each_sample(moving, scale)))
            continue
        own = strengths(strength, test.shape, points)
        integral = Integral(partial(point_vectors, points), (test,), own, Domain.of(mesh), None)
        weight = 1 if scale is None else scale.weights()
        if isinstance(mesh, MeshBatch):
            terms.append((1, Varying(integral.on(mesh.first), scale, integral)))
        elif weight is None:
            terms.append((1, Varying(integral.on(mesh), scale)))
        else:
            terms.append((weight, integral.on(mesh)[0]))
    return Load(test.space, terms)


def _load_shapes(test: Operand, domain: Domain) -> Shapes:
    return (test.shape,) if domain.edges is None else ((), test.shape)


def _load_vectors(test: Operand, f: object, domain: Domain, order: int | None) -> list[Array]:
    vector, *sides = (_vector(test, f, part, order) for part in _with_sides(domain))
    if sides:
        _require_same(test.space, sides)
    return [vector]


def _vector(test: Operand, f: object, domain: Domain, order: int | None) -> Array:
    space = test.space
    patches = domain.patches(test.space.backend, f, _load_shapes(test, domain))
    parts = [patch.everywhere(patch_load(test, patch, domain, order)) for patch in patches]
    shape = space.mesh.n_triangles * space.mesh.geometry.samples, space.layout.size
    return in_precision(reduce(add, parts) if parts else space.backend.zeros(shape), space)
