"""Split a tangent field on a torus into its gradient, rotational and harmonic parts."""

import bbgpu as bb

V = bb.HCurl(bb.torus(10), degree=2)
wind = bb.project(V, lambda x, y, z: (-y + x * z, x, z))
parts = bb.hodge(wind)
print({name: round(part.norm(), 4) for name, part in parts._asdict().items()})
assert len(bb.harmonic_fields(V)) == 2
assert abs(sum(part.norm() ** 2 for part in parts) - wind.norm() ** 2) < 1e-9

bb.plot(parts.harmonic, title="Harmonic part").figure.savefig("surface.png")
bb.write_vtu("surface.vtu", parts._asdict())
