"""Derivatives of a space (an operand for forms) or of a field (another field)."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np

from . import elements, piola
from .field import Field
from .operand import Operand
from .space import Space


def as_operand(x: Any) -> Operand:
    if isinstance(x, Space):
        return x.operand
    if not isinstance(x, Operand):
        raise TypeError(f"expected a space or a derivative of one, not {type(x).__name__}")
    return x


def _derivative(rule: Callable[[Operand], Operand]) -> Callable[[Any], Any]:
    @wraps(rule)
    def apply(x: Any) -> Any:
        if isinstance(x, Field):
            return Field(apply(x.operand), x.coefficients)
        operand = as_operand(x)
        return replace(rule(operand), derivatives=(*operand.derivatives, rule.__name__))

    return apply


def _gradient(u: Operand, name: str) -> Operand:
    mesh = u.space.mesh
    if mesh.curved and u.mapping[0] != "value":
        raise ValueError(f"{name} of {u} is not available on a curved mesh")
    mapping = piola.COVARIANT if u.mapping == piola.SCALAR else ("grad", u.mapping)
    shape = (*u.shape, mesh.dimension)
    return replace(u, functions=elements.gradient(u.functions), mapping=mapping, shape=shape)


def _contracted(u: Operand, weights: Any) -> Operand:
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
    """The gradient, along the surface if on one. Of a vector, entry [i][j] is ∂u_i/∂x_j."""
    return _gradient(u, "grad")


@_derivative
def rot(u: Operand) -> Operand:
    """The gradient turned counterclockwise: (-∂u/∂y, ∂u/∂x), or n × grad u on a surface."""
    _require_shape(u, (), "rot")
    u.space.mesh._require_orientation("rot")
    if u.mapping != piola.SCALAR:
        raise ValueError(f"rot of {u} is not available")
    return replace(_gradient(u, "rot"), mapping=piola.CONTRAVARIANT)


@_derivative
def curl(u: Operand) -> Operand:
    """The scalar ∂u_y/∂x - ∂u_x/∂y, or the surface curl of an H(curl) field."""
    if u.mapping == piola.COVARIANT:
        return _density(u, 1)
    _require_shape(u, (2,), "curl")
    if u.space.mesh.dimension != 2:
        raise ValueError("on a surface, curl needs an HCurl space")
    return _contracted(_gradient(u, "curl"), [[0, -1], [1, 0]])


@_derivative
def div(u: Operand) -> Operand:
    """The divergence, along the surface if on one."""
    if u.mapping == piola.CONTRAVARIANT:
        return _density(u, -1)
    _require_shape(u, (u.space.mesh.dimension,), "div")
    return _contracted(_gradient(u, "div"), np.eye(u.shape[0]))


@_derivative
def hess(u: Operand) -> Operand:
    """The matrix of second derivatives, on flat triangles."""
    return _gradient(_gradient(u, "hess"), "hess")


@_derivative
def laplace(u: Operand) -> Operand:
    """The trace of `hess`."""
    _require_shape(u, (), "laplace")
    second = _gradient(_gradient(u, "laplace"), "laplace")
    return _contracted(second, np.eye(second.shape[0]))
