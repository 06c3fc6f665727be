"""What a sweep of source problems asks of each solution."""

from dataclasses import dataclass

import numpy as np

OUTPUT_ERROR = 1e3  # times rtol: the estimated error that an output may have, relative to itself
MISSED = "a solution or an output misses its tolerance, or a sample may be nearly singular"


@dataclass
class Demands:
    """The tolerances of a sweep, and what it wants beside the outputs that are loads."""

    rtol: float
    wants_fields: bool = False  # a study may turn this off once it has no room for more
    # While they are wanted: the error that one from a reduced basis may have on any triangle.
    field_tolerance: float = np.inf
    wants_checksums: bool = False

    @property
    def output_tolerance(self) -> float:
        return min(OUTPUT_ERROR * self.rtol, 0.1)
