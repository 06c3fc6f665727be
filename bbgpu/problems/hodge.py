"""Harmonic fields, and the Hodge decomposition of a tangent field."""

from typing import NamedTuple

import numpy as np

from bbgpu.core.spill import spilling
from bbgpu.forms import mass, stiffness
from bbgpu.solvers.eigen.gradients import GradientProjection, Gradients
from bbgpu.spaces import Complex, Conditions, Constraints, Field, HCurl, SpaceData
from bbgpu.spaces.conditions import homogeneous
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.operator import Operator
from bbgpu_backends import SolverChain

from .eigs import eigs


class HodgeParts(NamedTuple):
    """Three fields that are orthogonal in L2 and add up to the whole."""

    gradient: Field
    rotational: Field
    harmonic: Field


@spilling
def harmonic_fields(V: SpaceData, bc: Conditions = None) -> list[Field]:
    """An orthonormal basis of the fields with neither curl nor divergence.

    Parameters
    ----------
    V : HCurl or HDiv
    bc : conditions, optional

    Returns
    -------
    list of Field

    Raises
    ------
    ValueError
        For any other space.

    Examples
    --------
    >>> len(bb.harmonic_fields(bb.HCurl(bb.torus(4), 1)))
    2
    """
    if not isinstance(V, SpaceData) or not V.has_vector_trace:
        raise ValueError(f"harmonic fields live in HCurl or HDiv, not in {V}")
    count = V.mesh.betti[1]
    conditions = homogeneous(bc)
    if conditions:
        count = Complex.de_rham(V.mesh, 0, conditions, trimmed=True, backend="numpy").cohomology[1]
    return list(eigs(stiffness(V), mass(V), count, bc)) if count else []


@spilling
def hodge(u: Field, bc: Conditions = None) -> HodgeParts:
    """Split a tangent field into three that are orthogonal in L2.

    Parameters
    ----------
    u : Field
        In H(curl) or H(div).
    bc : conditions, optional
        With `Dirichlet()`, potentials vanish on the boundary.

    Returns
    -------
    HodgeParts
        The fields `gradient`, `rotational` and `harmonic`.

    Raises
    ------
    ValueError
        For a field in any other space.

    Examples
    --------
    >>> u = bb.HCurl(bb.unit_square(2), 1).interpolate(lambda x, y: (y, x))
    >>> print(f"{bb.hodge(u).rotational.norm():.6f}")
    0.000000
    """
    V = u.space
    backend = u.backend
    if u.batch:
        raise ValueError("hodge takes one field, such as u.samples[0], and this is a batch")
    if u.operand.derivatives:
        raise ValueError("project the derivative into HCurl or HDiv first")
    M = mass(V)
    harmonic = u * 0
    for field in harmonic_fields(V, bc):
        harmonic = harmonic + field * np.asarray(M(u, field.conj())).item()
    dofs = FreeDofs([Constraints(V, homogeneous(bc))])
    gradients = Gradients(dofs, bc)
    exact = u * 0
    if gradients.size:
        weight = Operator(dofs, {(0, 0): M.elements()}, True)
        moments = dofs.restrict({0: M(u).blocks[:, :, None]})
        part = GradientProjection(gradients, weight, SolverChain(backend)).of_load(moments)
        exact = Field(V, dofs.expand(part)[0][:, :, 0])
    rest = u - exact - harmonic
    return (
        HodgeParts(exact, rest, harmonic)
        if isinstance(V, HCurl)
        else HodgeParts(rest, exact, harmonic)
    )
