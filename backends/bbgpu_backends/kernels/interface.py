"""What `Backend.kernels` offers. Each has a twin on the array API, against which it is tested."""

from . import planning, products, residuals, rows, storage
from .factors import CompiledFactors, Schedule


class Kernels:
    lanes = staticmethod(storage.lanes)
    integers = staticmethod(storage.integers)
    order = staticmethod(planning.order)
    fronts = staticmethod(planning.fronts)
    schedule = Schedule
    factorize = CompiledFactors
    product = staticmethod(products.product)
    residual_norms = staticmethod(residuals.residual_norms)
    metric = staticmethod(rows.metric)
    slab_values = staticmethod(rows.slab_values)
    slab_indices = staticmethod(rows.slab_indices)
    vertex_rows = staticmethod(rows.vertex_rows)
