"""Which sequences of smooth spaces are complexes, and which are exact?"""

import bbgpu as bb

mesh = bb.unit_square(4)
scalars = bb.H1(mesh, 5, smoothness=1)

good = bb.Complex([scalars, bb.H1(mesh, 4, components=2), bb.L2(mesh, 3)], [bb.grad, bb.curl])
print(good, good.dims, good.ranks, good.cohomology)
assert good.compatible

bad = bb.Complex([scalars, bb.H1(mesh, 4, smoothness=1, components=2)], [bb.grad])
print("C1 to C1 fails on", len(bad.failures[0]), "edges")
assert not bad.compatible and len(bad.failures[0]) == 40

# The tangential part of a gradient keeps the potential's smoothness; the normal part loses one.
assert bb.Complex([scalars, bb.VectorSpline(mesh, 4, tangential=1, normal=0)], [bb.grad]).compatible
assert bb.Complex.powell_sabin(mesh).cohomology == (1, 0, 0)
assert bb.Complex.de_rham(bb.torus(6), 2).cohomology == (1, 2, 1)

bb.plot(mesh.powell_sabin(), title="The Powell-Sabin split").figure.savefig("complexes.png")
