"""Bilinear forms and loads, as users make them."""

import numpy as np

from bbgpu.calculus import piola
from bbgpu.calculus.coefficients import Coefficient, as_number
from bbgpu.calculus.integration import Domain, require_one_value
from bbgpu.core.types import Selection
from bbgpu.spaces import Constraints, Element, Operand, curl, div, grad
from bbgpu.spaces.element import require_one_mesh
from bbgpu.spaces.operand import as_operand
from bbgpu_backends import HOST, Array, to_numpy

from .algebra import Form, Load
from .integrands import Integrand, geometry_term, in_precision, patch_load
from .terms import ElementMatrices, Term


def form(
    trial: Element | Operand,
    test: Element | Operand,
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
        position, a field, or a dict of these by region.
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
    trial, test = as_operand(trial), as_operand(test)
    require_one_mesh(test.space, trial.space)
    if test.mapping != trial.mapping:  # otherwise the orientation's sign is squared
        test.require_orientation()
        trial.require_orientation()
    weight = as_number(coefficient)
    if weight is not None:  # so that K - 2 M and K - 3 M share their geometry
        coefficient = 1
    mesh = test.space.mesh
    if weight is not None and region is None and boundary is None and not mesh.curved:
        terms = [geometry_term(trial, test)[0]]
    else:
        domain = Domain.of(mesh, region, boundary)
        terms = _terms(trial, test, coefficient, domain, order)
        if sides := domain.both_sides():
            images = [
                _image(trial.space, _terms(trial, test, coefficient, s, order)) for s in sides
            ]
            _require_same(test.space, images, trial.space.straightened().shift)
    return Form(trial.space, test.space, [(1 if weight is None else weight, t) for t in terms])


def _terms(
    trial: Operand, test: Operand, coefficient: Coefficient, domain: Domain, order: int | None
) -> list[Term]:
    space, tensor = test.space, test.shape + trial.shape
    shapes = ((), tensor) if test.shape == trial.shape or domain.edges is not None else (tensor,)
    if cover := domain.patches(space.backend, coefficient, shapes):
        return [Integrand(trial, test, patch, domain).term(order) for patch in cover]
    nothing = in_precision(space.backend.zeros((space.mesh.n_triangles, 1)), space)
    reference = np.zeros((1, space.layout.size, trial.space.layout.size))
    return [Term(nothing, reference, trial == test, True)]


def _image(trial: Element, terms: list[Term]) -> Array:
    """The load that some terms make of a random function of the space."""
    basis, backend = Constraints(trial).eliminate().null_space.broken(HOST), trial.backend
    probe = (basis @ HOST.random(basis.shape[1])).reshape(-1, trial.layout.size, 1)
    return ElementMatrices(backend, [(1, term) for term in terms]).apply(backend.asarray(probe))


def _require_same(test: Element, loads: list[Array], shift: float = 0.0) -> None:
    """Loads from the two sides of interior lines must agree on every function of the space."""
    basis = Constraints(test).eliminate().null_space.broken(HOST).T
    first, second = (to_numpy(load).ravel() for load in loads)
    size = (abs(basis) @ (abs(first) + abs(second))).max(initial=0)
    slack = 10 * (shift + test.straightened().shift) + 1e-5 * (test.dtype == np.float32)
    require_one_value(basis @ first, basis @ second, size, slack)


def mass(
    V: Element | Operand,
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
        position, a field, or a dict of these by region.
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
    V: Element | Operand,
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
        position, a field, or a dict of these by region.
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
    if isinstance(V, Element) and not V.has_trace:
        raise ValueError(
            f"{V} has no derivative of its own; form(grad(V), grad(V)) is the broken one"
        )
    return form(own(V), own(V), coefficient, region=region, boundary=boundary, order=order)


def load(
    test: Element | Operand,
    f: Coefficient,
    *,
    region: Selection | None = None,
    boundary: Selection | None = None,
    order: int | None = None,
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
    domain = Domain.of(test.space.mesh, region, boundary)
    vector, *sides = (_vector(test, f, part, order) for part in (domain, *domain.both_sides()))
    if sides:
        _require_same(test.space, sides)
    return Load(test.space, [(1, vector)])


def _vector(test: Operand, f: Coefficient, domain: Domain, order: int | None) -> Array:
    space, shapes = test.space, (test.shape,) if domain.edges is None else ((), test.shape)
    total = space.backend.zeros((space.mesh.n_triangles, space.layout.size))
    for patch in domain.patches(space.backend, f, shapes):
        total = total + patch.everywhere(patch_load(test, patch, domain, order))
    return in_precision(total, space)
