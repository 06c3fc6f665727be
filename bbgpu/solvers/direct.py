"""Factorize an operator: condensed where that is possible and safe, and otherwise whole."""

from bbgpu_backends import Array, Factorization, FallbackError, SolveError, SolverChain, Sparse

from .condensation import Condensation, can_condense
from .inverse import Inverse, SingularError
from .operator import Operator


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


def invert_matrix(chain: SolverChain, matrix: Sparse, **structure: bool) -> Inverse:
    backend, factorization = chain.backend, chain.factorize(matrix, **structure)
    scale = factorization.scale[:, None]
    return Inverse(
        backend, lambda x: backend.apply(matrix, x), factorization.solve, scale, factorization
    )


def invert(
    operator: Operator,
    chain: SolverChain,
    *,
    condense: bool = True,
    allow_singular: bool = False,
    reuse: Factorization | None = None,
) -> Inverse:
    if condense and can_condense(operator.coordinates):
        try:
            return _condensed(operator, chain, reuse).probe(allow_singular)
        except (FallbackError, SingularError):
            raise
        except SolveError:
            pass  # an interior block of an indefinite form can be singular while the whole is not
    backend, ordered = operator.backend, operator.has_diagonal
    factorization = chain.factorize(
        operator.matrix(ordered), symmetric=operator.symmetric, ordered=ordered, reuse=reuse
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


def _condensed(operator: Operator, chain: SolverChain, reuse: Factorization | None) -> Inverse:
    condensation, factorization = Condensation(operator), None
    if condensation.size:
        matrix = condensation.matrix()
        factorization = chain.factorize(
            matrix, symmetric=operator.symmetric, ordered=True, reuse=reuse
        )
    del condensation.schur

    def approximate(rhs: Array) -> Array:
        return condensation.solve(rhs, factorization.solve if factorization else lambda x: x)

    return Inverse(operator.backend, operator.apply, approximate, operator.scale(), factorization)
