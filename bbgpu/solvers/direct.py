"""Factorize an operator: condensed where that is possible and safe, and otherwise whole."""

from collections.abc import Callable
from typing import Any

from bbgpu_backends import (
    Array,
    Factorization,
    FallbackError,
    SolveError,
    SolverChain,
    Sparse,
    one_blas_thread,
)

from .condensation import Condensation, can_condense
from .inverse import Factors, Inverse, SingularError
from .multifrontal import Multifrontal
from .operator import Operator

FEWEST_FOR_FRONTS = 2000  # unknowns; below this a sparse solver has less to set up


def checked(inverse: Inverse, allow_singular: bool = False) -> Inverse:
    """For the last resort: if even that fails, the matrix is at fault."""
    try:
        return inverse.probe(allow_singular)
    except (FallbackError, SingularError):
        raise
    except SolveError as error:
        if "MemoryError" in str(error):
            raise
        raise SingularError(str(error)) from None


def invert_matrix(chain: SolverChain, matrix: Sparse, **structure: Any) -> Inverse:
    backend, factorization = chain.backend, chain.factorize(matrix, **structure)
    scale = factorization.scale[:, None]
    return Inverse(
        backend, lambda x: backend.apply(matrix, x), factorization.solve, scale, factorization
    )


@one_blas_thread()
def invert(
    operator: Operator,
    chain: SolverChain,
    *,
    condense: bool = True,
    fronts: bool = True,
    allow_singular: bool = False,
    reuse: Factors | None = None,
    first: Array = None,
) -> Inverse:
    """`reuse` gives up earlier factors of a matrix with the same pattern; `first` is a load."""
    coordinates = operator.coordinates
    routes: list[Callable[[Condensation], Factors]] = []
    reuse = reuse if isinstance(reuse, Factorization) else None
    structure = {"symmetric": operator.symmetric, "definite": operator.is_semidefinite}
    if condense and can_condense(coordinates):
        null_space = coordinates.null_spaces[0]
        if (
            fronts
            and chain.is_slow
            and null_space.is_selection
            and null_space.n_shared >= FEWEST_FOR_FRONTS
        ):
            routes.append(lambda c: Multifrontal(c, operator.symmetric))
        routes.append(
            lambda c: chain.factorize(
                c.matrix(), ordered=True, block=null_space.block(True), reuse=reuse, **structure
            )
        )
    for factorize in routes:
        try:
            return _condensed(operator, factorize).probe(allow_singular, first)
        except (FallbackError, SingularError):
            raise
        except SolveError:
            pass  # a block of an indefinite form can be singular while the whole is not
    backend, ordered = operator.backend, operator.has_diagonal
    factorization = chain.factorize(
        operator.matrix(ordered), ordered=ordered, reuse=reuse, **structure
    )
    if not ordered:
        whole = Inverse(
            backend,
            operator.apply,
            factorization.solve,
            factorization.scale[:, None],
            factorization,
        )
        return checked(whole, allow_singular)
    order, back = operator.coordinates.permutation()

    def approximate(rhs: Array) -> Array:
        return backend.take(factorization.solve(backend.take(rhs, order)), back)

    alone = len(operator.parts) == 1 and not operator.bordered
    scale = operator.scale() if alone else backend.take(factorization.scale, back)[:, None]
    return checked(
        Inverse(backend, operator.apply, approximate, scale, factorization), allow_singular
    )


def _condensed(operator: Operator, factorize: Callable[[Condensation], Factors]) -> Inverse:
    condensation = Condensation(operator)
    factorization = factorize(condensation) if condensation.size else None
    del condensation.schur

    def approximate(rhs: Array) -> Array:
        return condensation.solve(rhs, factorization.solve if factorization else lambda x: x)

    return Inverse(operator.backend, operator.apply, approximate, operator.scale(), factorization)
