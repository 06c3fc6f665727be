"""Stiffness + mass, from an existing mesh."""

import numpy as np

import bbgpu as bb

from . import rivals
from .harness import (
    cells_for,
    fresh,
    race,
    require_same,
    traced_peak,
    unstructured,
    write_bandwidth,
)
from .rivals import ng

CASES = [
    ("H1", 1, 320_000), ("H1", 2, 180_000), ("H1", 4, 80_000), ("H1", 8, 12_800),
    ("HCurl", 1, 180_000), ("HCurl", 3, 51_200), ("HCurl", 6, 8_192),
]  # fmt: skip
MESHES = {"square": bb.unit_square, "shuffled": unstructured}
PROBES = {"H1": lambda x, y: 1 + x + 2 * y, "HCurl": lambda x, y: (1 + x - y, 2 * x + y)}


def varying(x, y):
    return 1 + x * x + 0.5 * x * y


def operator(V, coefficient=1, order=None):
    return bb.stiffness(V, coefficient, order=order) + bb.mass(V, coefficient, order=order)


def energy(V, function):
    """matrix -> uᵀ A u for a function in the space, which checks a matrix whatever its basis."""
    Z, c = bb.to_numpy(V.null_space()), bb.to_numpy(V.interpolate(function).coefficients)
    u = (Z.T @ c.ravel()) / Z.sum(axis=0)
    return lambda matrix: u @ (bb.to_numpy(matrix) @ u)


def size_of(matrix):
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes


def _cases(options):
    cases = [case for case in CASES if options.space in (None, case[0])]
    if options.degree is not None:
        known = {(family, degree): n for family, degree, n in cases}
        families = dict.fromkeys(family for family, _, _ in cases)
        cases = [
            (f, options.degree, known.get((f, options.degree), 400_000 // options.degree**2))
            for f in families
        ]
    return [(family, degree, options.size or n * options.scale) for family, degree, n in cases]


def assembly(options):
    """Times are to the conforming CSR unless a column says otherwise."""
    bandwidth = write_bandwidth(options.backend)
    for kind in [options.mesh] if options.mesh else MESHES:
        for family, degree, n_triangles in _cases(options):
            row = _one_case(
                options, MESHES[kind](cells_for(n_triangles)), family, degree, bandwidth
            )
            yield {"case": f"{family} {degree} {kind}", **row}


def _one_case(options, mesh, family, degree, bandwidth):
    backend, order, probe = options.backend, 2 * degree + 2, PROBES[family]
    tolerance = 1e-8 if options.dtype == "float64" else 1e-7 * mesh.n_triangles * degree**4

    def space(mesh):
        return getattr(bb, family)(mesh, degree, backend=backend, dtype=options.dtype)

    def broken(mesh):
        V = space(mesh)
        return operator(V).blocks, V.constraints()

    def new_mesh():
        return fresh(mesh)

    V = space(mesh)
    materials = 1 + backend.random(mesh.n_triangles) / 2
    ours, matrix, k = energy(V, probe), operator(V).assemble(), V.layout.size
    contenders = {
        "full": lambda: backend.xp.full((mesh.n_triangles, k, k), 1.0, dtype=options.dtype),
        "blocks": (new_mesh, lambda mesh: operator(space(mesh)).blocks),
        "broken": (new_mesh, broken),
        "csr": (new_mesh, lambda mesh: operator(space(mesh)).assemble()),
        "again": lambda: operator(V, materials).assemble(out=matrix),
        "again new": lambda: operator(V, materials).assemble(),
        "varying": (new_mesh, lambda mesh: operator(space(mesh), varying, order).assemble()),
    }
    if ng:
        theirs = rivals.ngsolve_mesh(mesh)
        form = rivals.ngsolve_assemble(theirs, family, degree, varying(ng.x, ng.y), order)
        require_same("dimension", V.dim, form.space.ndof, 0)
        their_energy = rivals.ngsolve_energy(form.space, probe)
        require_same(
            "varying", ours(operator(V, varying, order).assemble()), their_energy(form), tolerance
        )
        form = rivals.ngsolve_assemble(theirs, family, degree, ng.Parameter(1))
        require_same("energy", ours(matrix), their_energy(form), tolerance)
        contenders |= {
            "ngsolve": lambda: rivals.ngsolve_assemble(theirs, family, degree),
            "ngsolve again": lambda: rivals.ngsolve_reassemble(form),
            "ngsolve varying": lambda: rivals.ngsolve_assemble(
                theirs, family, degree, varying(ng.x, ng.y), order
            ),
        }
    seconds = race(contenders, options.repeats, backend)
    if element := rivals.skfem_element(family, degree):
        other, results = rivals.skfem_mesh(mesh), []
        seconds |= race(
            {"skfem": lambda: results.append(rivals.skfem_assemble(other, element, degree))}, 1
        )
        # Its BDM projection is a direct solve, so that check is made on a small mesh.
        if family == "HCurl":
            results = [rivals.skfem_assemble(rivals.skfem_mesh(bb.unit_square(8)), element, degree)]
        require_same(
            "scikit-fem's energy",
            ours(operator(V).assemble()),
            rivals.skfem_energy(*results[0], probe),
            tolerance,
        )

    def ratio(top, bottom):
        return seconds[top] / seconds[bottom] if top in seconds else None

    mesh = new_mesh()
    peak = (
        traced_peak(lambda: operator(space(mesh)).assemble())[1]
        if backend.name == "numpy"
        else None
    )
    return {
        "triangles": mesh.n_triangles,
        "k": k,
        "CSR s": seconds["csr"],
        "M tri/s": mesh.n_triangles / seconds["csr"] / 1e6,
        "M dof/s": V.dim / seconds["csr"] / 1e6,
        "bandwidth": size_of(matrix) / seconds["csr"] / bandwidth,
        "peak/result": peak and peak / size_of(matrix),
        "blocks/full": ratio("blocks", "full"),
        "× broken": ratio("ngsolve", "broken"),
        "× CSR": ratio("ngsolve", "csr"),
        "× again": ratio("ngsolve again", "again"),
        "× again, new": ratio("ngsolve again", "again new"),
        "× varying": ratio("ngsolve varying", "varying"),
        "× skfem": ratio("skfem", "csr"),
        "seconds": seconds,
    }


def _bend(x, y):
    return x + 0.2 * y * y, y + 0.3 * x * x


def curved(options):
    """Quadratic triangles, read from a file, with each library's own default quadrature."""
    import tempfile

    for family, degree, n_triangles in [("H1", 4, 40_000), ("HCurl", 3, 40_000)]:
        flat = bb.unit_square(cells_for(n_triangles * options.scale))
        with tempfile.TemporaryDirectory() as folder:
            bb.write_vtu(
                f"{folder}/bent.vtu",
                flat.mapped(_bend, lambda x, y: ((1, 0.4 * y), (0.6 * x, 1))),
                degree=2,
            )
            mesh = bb.read_mesh(f"{folder}/bent.vtu")

        def ours(mesh, family=family, degree=degree):
            return operator(getattr(bb, family)(mesh, degree, backend=options.backend))

        contenders = {"bbgpu": (lambda mesh=mesh: fresh(mesh), lambda mesh: ours(mesh).assemble())}
        if ng:
            theirs = rivals.ngsolve_mesh(flat)
            shift = ng.GridFunction(ng.VectorH1(theirs, order=2))
            shift.Set(
                ng.CoefficientFunction(_bend(ng.x, ng.y)) - ng.CoefficientFunction((ng.x, ng.y))
            )
            theirs.SetDeformation(shift)
            contenders["ngsolve"] = lambda a=(theirs, family, degree): rivals.ngsolve_assemble(*a)
            form, a = contenders["ngsolve"](), ours(mesh)
            expected = rivals.ngsolve_energy(form.space, PROBES[family])(form)
            require_same(
                "curved energy", energy(a.test, PROBES[family])(a.assemble()), expected, 1e-7
            )
        seconds = race(contenders, options.repeats, options.backend)
        mesh = fresh(mesh)
        matrix, peak = traced_peak(lambda mesh=mesh: ours(mesh).assemble())
        yield {
            "case": f"{family} {degree}",
            "triangles": mesh.n_triangles,
            "CSR s": seconds["bbgpu"],
            "peak/result": peak / size_of(matrix) if options.backend.name == "numpy" else None,
            "× NGSolve": ng and seconds["ngsolve"] / seconds["bbgpu"],
        }


def growth(options):
    """Ten times the triangles."""
    repeats = 4 * options.repeats  # the small mesh takes so little time that its best is noisy
    for family, degree, n_triangles in [("H1", 2, 100_000), ("HCurl", 3, 20_000)]:

        def work(mesh, family=family, degree=degree):
            return operator(getattr(bb, family)(mesh, degree, backend=options.backend)).assemble()

        meshes = [bb.unit_square(cells_for(n * n_triangles * options.scale)) for n in (1, 10)]
        seconds = race({m: (lambda m=m: fresh(m), work) for m in meshes}, repeats, options.backend)
        peaks = [traced_peak(lambda m=m: work(m))[1] for m in meshes]
        yield {
            "case": f"{family} {degree}",
            "triangles": meshes[1].n_triangles,
            "size ratio": meshes[1].n_triangles / meshes[0].n_triangles,
            "time ratio": np.divide(*reversed(seconds.values())),
            "memory ratio": peaks[1] / peaks[0],
        }
