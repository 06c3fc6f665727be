"""Harmonic fields, and the Hodge decomposition of a tangent field."""

from typing import Any, NamedTuple

from bbgpu.forms import mass, stiffness
from bbgpu.spaces import Complex, Field, HCurl, Space
from bbgpu.spaces.conditions import as_conditions
from bbgpu_backends import SolverChain

from .coordinates import Coordinates
from .eigen import eigs
from .gradients import Gradients
from .operator import Operator
from .schwarz import homogeneous


class HodgeParts(NamedTuple):
    """Three fields that are orthogonal in L2 and add up to the whole."""

    gradient: Field
    rotational: Field
    harmonic: Field


def harmonic_fields(V: Space, bc: Any = None) -> list[Field]:
    """An orthonormal basis of the fields in H(curl) or H(div) with neither curl nor divergence."""
    if not isinstance(V, Space) or not V.operand.has_vector_trace:
        raise ValueError(f"harmonic fields live in HCurl or HDiv, not in {V}")
    count = V.mesh.betti[1]
    if conditions := homogeneous(as_conditions(bc)):
        count = Complex.de_rham(V.mesh, 0, conditions, trimmed=True, backend="numpy").cohomology[1]
    return list(eigs(stiffness(V), mass(V), count, bc)) if count else []


def hodge(u: Field, bc: Any = None) -> HodgeParts:
    """Split a field of H(curl) or H(div). With `Dirichlet()`, potentials vanish on the boundary."""
    V, backend = u.space, u.backend
    if u.operand.derivatives:
        raise ValueError("project the derivative into HCurl or HDiv first")
    M, harmonic = mass(V), u * 0
    for field in harmonic_fields(V, bc):
        harmonic = harmonic + field * M(u, field.conj())
    coordinates = Coordinates([V._reduction(homogeneous(bc))])
    gradients, exact = Gradients(coordinates, bc), u * 0
    if gradients.size:
        gradients.prepare(
            Operator(coordinates, {(0, 0): M._elements()}, True), SolverChain(backend)
        )
        moments = coordinates.restrict({0: M(u).blocks[:, :, None]})
        potential = gradients.solve(backend.apply(backend.adjoint(gradients.matrix), moments))
        exact = Field(V, coordinates.coefficients(backend.apply(gradients.matrix, potential))[0])
    rest = u - exact - harmonic
    return (
        HodgeParts(exact, rest, harmonic)
        if isinstance(V, HCurl)
        else HodgeParts(rest, exact, harmonic)
    )
