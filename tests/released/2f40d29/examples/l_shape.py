"""Maxwell eigenvalues of the L-shaped cavity, from six triangles and a tolerance."""

import numpy as np

import bbgpu as bb

DAUGE = [1.47562182408, 3.53403136678, 9.86960440109, 9.86960440109, 11.3894793979]
points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
coarse = bb.Mesh(points, [(0, i, i + 1) for i in range(1, 7)])


def run(mesh, degree):
    V = bb.HCurl(mesh, degree)
    return bb.eigs(bb.stiffness(V), bb.mass(V), 5, bb.Dirichlet())


modes = bb.adapt(run, coarse, degree=5, tol=1e-9)
print(modes.values, f"after {len(modes.steps)} steps, the last being {modes.steps[-1]}")
assert np.allclose(modes.values, DAUGE, rtol=1e-8, atol=0)

bb.plot(modes[0].mesh, title="The last mesh").figure.savefig("l_shape.png")
