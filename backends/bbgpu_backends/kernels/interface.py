"""What `Backend.kernels` offers. Each has a twin on the array API, against which it is tested."""

from . import planning, products, storage
from .factors import CompiledFactors, Schedule


class Kernels:
    lanes = staticmethod(storage.lanes)
    spans = staticmethod(planning.spans)
    fronts = staticmethod(planning.fronts)
    schedule = Schedule
    factorize = CompiledFactors
    product = staticmethod(products.product)
