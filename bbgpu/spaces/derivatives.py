"""Derivatives of a space (an operand for forms) or of a field (another field)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from bbgpu.bernstein import elements
from bbgpu.calculus import piola
from bbgpu.calculus.expressions import Expression

from .data import SpaceData
from .field import Field
from .operand import Operand, as_operand


class Derivative(Protocol):
    """A differential operator such as `grad`, which takes a space, an operand or a field."""

    __name__: str

    @overload
    def __call__(self, u: Field) -> Field: ...
    @overload
    def __call__(self, u: SpaceData | Operand) -> Operand: ...


def _derivative(rule: Callable[[Operand], Operand]) -> Derivative:
    """Extend a rule for operands to spaces and fields."""

    def apply(u: SpaceData | Operand | Field) -> Operand | Field:
        if isinstance(u, Expression):
            raise TypeError(
                f"an expression has no {rule.__name__}: write the chain rule, or project it first. "
                f"For a component, take grad(w)[0]"
            )
        operand = u.operand if isinstance(u, Field) else as_operand(u)
        derived = replace(rule(operand), derivatives=(*operand.derivatives, rule.__name__))
        return Field.of(derived, u.data, u.batch) if isinstance(u, Field) else derived

    apply.__name__ = rule.__name__
    apply.__qualname__ = rule.__name__
    apply.__doc__ = rule.__doc__
    return cast(Derivative, apply)


def _gradient(u: Operand, name: str) -> Operand:
    mesh = u.space.mesh
    if mesh.curved and u.mapping[0] != "value":
        raise ValueError(f"{name} of {u} is not available on a curved mesh")
    mapping = piola.COVARIANT if u.mapping == piola.SCALAR else ("grad", u.mapping)
    shape = (*u.shape, mesh.dimension)
    return replace(u, functions=elements.gradient(u.functions), mapping=mapping, shape=shape)


def _contracted(u: Operand, weights: ArrayLike) -> Operand:
    row = tuple(np.ravel(weights).astype(int).tolist())
    return replace(u, mapping=("combination", (row,), u.mapping), shape=())


def _density(u: Operand, sign: int) -> Operand:
    functions = elements.reference_curl(u.functions, sign)
    return replace(u, functions=functions, mapping=piola.DENSITY, shape=())


def _require_shape(u: Operand, shape: tuple[int, ...], name: str) -> None:
    if u.shape != shape:
        raise ValueError(f"{name} needs values of shape {shape}, but {u} has {u.shape}")


@_derivative
def grad(u: Operand) -> Operand:
    """The gradient, along the surface if on one. Of a vector, entry [i][j] is ∂u_i/∂x_j.

    Parameters
    ----------
    u : Space, a derivative of one, or Field

    Returns
    -------
    Operand or Field
        An operand for forms and loads; or of a field, a field.

    Raises
    ------
    ValueError
        On a curved mesh, for anything but the values of H1.

    Examples
    --------
    >>> mesh = bb.unit_square(2)
    >>> u = bb.H1(mesh, 2).interpolate(lambda x, y: x * y)
    >>> print(f"{bb.grad(u)(0.5, 0.3)[1]:.1f}")
    0.5
    """
    return _gradient(u, "grad")


@_derivative
def sym_grad(u: Operand) -> Operand:
    """The symmetric part of a vector's gradient, such as the strain of a displacement.

    Parameters
    ----------
    u : Space, a derivative of one, or Field

    Returns
    -------
    Operand or Field

    Raises
    ------
    ValueError
        If u is no vector with a component for each coordinate.

    Examples
    --------
    >>> u = bb.H1(bb.unit_square(2), 1, components=2).interpolate(lambda x, y: (y, 0))
    >>> bb.sym_grad(u).integral().round(6).tolist()
    [[0.0, 0.5], [0.5, 0.0]]
    """
    n = u.space.mesh.dimension
    _require_shape(u, (n,), "sym_grad")
    unit = np.eye(n * n)
    whole = _gradient(u, "sym_grad")
    weights = (unit + unit[np.arange(n * n).reshape(n, n).T.ravel()]) / 2
    rows = tuple(tuple(x if x % 1 else int(x) for x in row) for row in weights.tolist())
    return replace(whole, mapping=("combination", rows, whole.mapping))


@_derivative
def rot(u: Operand) -> Operand:
    """The gradient turned counterclockwise: (-∂u/∂y, ∂u/∂x), or n × grad u on a surface.

    Parameters
    ----------
    u : Space, a derivative of one, or Field

    Returns
    -------
    Operand or Field
        An operand for forms and loads; or of a field, a field.

    Raises
    ------
    ValueError
        If u is not a scalar, or the mesh not orientable.

    Examples
    --------
    >>> mesh = bb.unit_square(2)
    >>> u = bb.H1(mesh, 2).interpolate(lambda x, y: x * y)
    >>> print(f"{bb.rot(u)(0.5, 0.3)[0]:.1f}")
    -0.5
    """
    _require_shape(u, (), "rot")
    u.space.mesh.require_orientation("rot")
    if u.mapping != piola.SCALAR:
        raise ValueError(f"rot of {u} is not available")
    return replace(_gradient(u, "rot"), mapping=piola.CONTRAVARIANT)


@_derivative
def curl(u: Operand) -> Operand:
    """The scalar ∂u_y/∂x - ∂u_x/∂y, or the surface curl of an H(curl) field.

    Parameters
    ----------
    u : Space, a derivative of one, or Field

    Returns
    -------
    Operand or Field
        An operand for forms and loads; or of a field, a field.

    Raises
    ------
    ValueError
        If u is neither in H(curl) nor a planar vector.

    Examples
    --------
    >>> mesh = bb.unit_square(2)
    >>> u = bb.HCurl(mesh, 1).interpolate(lambda x, y: (-y, x))
    >>> print(f"{bb.curl(u)(0.5, 0.3):.1f}")
    2.0
    """
    if u.mapping == piola.COVARIANT:
        return _density(u, 1)
    _require_shape(u, (2,), "curl")
    if u.space.mesh.dimension != 2:
        raise ValueError("on a surface, curl needs an HCurl space")
    return _contracted(_gradient(u, "curl"), [[0, -1], [1, 0]])


@_derivative
def div(u: Operand) -> Operand:
    """The divergence, along the surface if on one.

    Parameters
    ----------
    u : Space, a derivative of one, or Field

    Returns
    -------
    Operand or Field
        An operand for forms and loads; or of a field, a field.

    Raises
    ------
    ValueError
        If u is not a vector.

    Examples
    --------
    >>> mesh = bb.unit_square(2)
    >>> u = bb.HDiv(mesh, 1).interpolate(lambda x, y: (x, y))
    >>> print(f"{bb.div(u)(0.5, 0.3):.1f}")
    2.0
    """
    if u.mapping == piola.CONTRAVARIANT:
        return _density(u, -1)
    _require_shape(u, (u.space.mesh.dimension,), "div")
    return _contracted(_gradient(u, "div"), np.eye(u.shape[0]))


@_derivative
def hess(u: Operand) -> Operand:
    """The matrix of second derivatives, on flat triangles.

    Parameters
    ----------
    u : Space, a derivative of one, or Field

    Returns
    -------
    Operand or Field
        An operand for forms and loads; or of a field, a field.

    Raises
    ------
    ValueError
        On a curved mesh.

    Examples
    --------
    >>> mesh = bb.unit_square(2)
    >>> u = bb.H1(mesh, 2).interpolate(lambda x, y: x * y)
    >>> print(f"{bb.hess(u)(0.5, 0.3)[0, 1]:.1f}")
    1.0
    """
    return _gradient(_gradient(u, "hess"), "hess")


@_derivative
def laplace(u: Operand) -> Operand:
    """The trace of `hess`.

    Parameters
    ----------
    u : Space, a derivative of one, or Field

    Returns
    -------
    Operand or Field
        An operand for forms and loads; or of a field, a field.

    Raises
    ------
    ValueError
        If u is not a scalar, or the mesh is curved.

    Examples
    --------
    >>> mesh = bb.unit_square(2)
    >>> u = bb.H1(mesh, 2).interpolate(lambda x, y: x * x)
    >>> print(f"{bb.laplace(u)(0.5, 0.3):.1f}")
    2.0
    """
    _require_shape(u, (), "laplace")
    second = _gradient(_gradient(u, "laplace"), "laplace")
    return _contracted(second, np.eye(second.shape[0]))
