"""What `Backend.kernels` offers. Each kernel is tested against the array API path."""

from . import planning, products, residuals, rows, sparse, storage
from .compiler import is_cached
from .factors import CompiledFactors, Schedule
from .fronts import factorize as factorize_fronts


class Kernels:
    """The compiled CPU kernels for planning, factorization, products, residuals and assembly."""

    lanes = staticmethod(storage.lanes)
    integers = staticmethod(storage.integers)
    order = staticmethod(planning.order)
    fronts = staticmethod(planning.fronts)
    schedule = Schedule
    factorize = CompiledFactors
    product = staticmethod(products.product)
    sparse_values = staticmethod(sparse.sparse_values)
    sparse_product = staticmethod(sparse.sparse_product)
    residual_norms = staticmethod(residuals.residual_norms)
    metric = staticmethod(rows.metric)
    slab_values = staticmethod(rows.slab_values)
    slab_indices = staticmethod(rows.slab_indices)
    vertex_rows = staticmethod(rows.vertex_rows)

    @staticmethod
    def are_cached() -> bool:
        """Whether the factorization, which takes longest to compile, is on disk."""
        return is_cached(factorize_fronts)
