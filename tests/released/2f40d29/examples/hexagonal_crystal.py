"""The bands of a hexagonal lattice of dielectric rods."""

import matplotlib.pyplot as plt
import numpy as np
from shapely import Polygon

import bbgpu as bb

lattice = np.array([[1, 0], [0.5, 0.75**0.5]])
cell = Polygon(np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2 @ lattice)
mesh = bb.mesh_shapes({"rod": bb.Circle(0.2), "air": cell}, size=0.15, periodic=lattice)
bands = bb.bands(mesh, {"rod": 12, "air": 1}, "GMKG", k=6, lattice=lattice)

print(bands)
assert np.allclose(bands.gaps[0][1:], [0.2744186, 0.4452163], rtol=0, atol=5e-7)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
bb.plot(bands, ax=left).set_ylabel("frequency, as a / λ")
bb.plot(bands[0][1], ax=right, part="abs", label="$E_z$", title="The second band at Γ")
figure.savefig("hexagonal_crystal.png")
