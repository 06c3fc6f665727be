"""make emulate SCRIPT=bench/device.py: what each main job asks of a device, and of the host.

The emulator is no GPU. Only counts and the host's own time mean anything on it.
"""

import os
import sys
import time
from unittest import mock

import numpy as np

import bbgpu as bb

WALL = bb.Dirichlet()


def maxwell(mesh, backend):
    V = bb.HCurl(mesh, 2, backend=backend)
    return bb.stiffness(V), bb.mass(V), bb.load(V, lambda x, y: (np.sin(3 * y), x))


def assembly(mesh, backend):
    K, M, _ = maxwell(mesh, backend)
    return bb.to_numpy((K + M).assemble()).sorted_indices().data


def solve(mesh, backend):
    K, M, f = maxwell(mesh, backend)
    return f(bb.solve(K - 5 * M, f, WALL))


def modes(mesh, backend):
    return bb.eigs(*maxwell(mesh, backend)[:2], 4, WALL).values


def frequencies(mesh, backend):
    K, M, f = maxwell(mesh, backend)
    a = K - np.linspace(2, 8, 1000) ** 2 * (1 + 0.01j) * M
    return bb.sweep(a, f, WALL, outputs={"f": f}).outputs["f"]


def _diffusion(mesh, coefficient, backend):
    V = bb.H1(mesh, 2, backend=backend)
    f = bb.load(V, 1)
    return bb.sweep(bb.stiffness(V, coefficient), f, WALL, outputs={"f": f}).outputs["f"]


def materials(n_samples):
    values = {}

    def job(mesh, backend):
        if (n := mesh.n_triangles) not in values:
            values[n] = np.random.default_rng(0).lognormal(size=(n_samples, n))
        return _diffusion(mesh, bb.batch(values[n]), backend)

    return job


def shapes(mesh, backend):
    noise = np.random.default_rng(0).uniform(-0.2, 0.2, (64, *mesh.points.shape))
    return _diffusion(mesh.moved(bb.batch(mesh.points + noise * mesh.areas[0] ** 0.5)), 1, backend)


def shape_family(mesh, backend):
    x, y = mesh.points.T
    motion = np.multiply.outer(np.linspace(0, 0.1, 128), np.stack([x * y, y * x * x], axis=1))
    return _diffusion(mesh.moved(bb.batch(mesh.points + motion)), 1, backend)


def bands(mesh, backend):
    V = bb.H1(mesh, 2, backend=backend)
    bloch = [bb.Periodic("left", "right", np.linspace(0.1, 3, 8)), bb.Periodic("bottom", "top", 1)]
    return bb.eigs(bb.stiffness(V), bb.mass(V), 3, bloch).values


def waveguide(mesh, backend):
    core, wavelengths = lambda x, y: 2 + 9 * np.exp(-9 * (x - 0.4) ** 2), np.linspace(0.9, 1, 32)
    return bb.waveguide_modes(mesh, core, wavelengths, degree=0, backend=backend).n_eff


JOBS = {
    "assembly": assembly,
    "one solve": solve,
    "4 modes": modes,
    "1,000 frequencies": frequencies,
    "64 random materials": materials(64),
    "1,024 random materials": materials(1024),
    "64 random shapes": shapes,
    "128 shapes of one parameter": shape_family,
    "3 bands at 8 phases": bands,
    "a mode at 32 wavelengths": waveguide,
}


@mock.patch.dict(os.environ, BBGPU_KERNELS="0", BBGPU_THREADS="1", BBGPU_FALLBACK="0")
def main(cells=32, *names):
    import emulator

    device = emulator.install()
    print("| Job | Launches | Synchronizations | Uploads | Host, s | Over NumPy's time |")
    for name in names or JOBS:
        job, mesh = JOBS[name], bb.unit_square(int(cells))
        job(bb.unit_square(12), "cupy")  # loads the kernels
        start = time.perf_counter()
        expected = job(mesh, "numpy")
        seconds, mesh = time.perf_counter() - start, bb.unit_square(int(cells))
        device.reset()
        found, counts = job(mesh, "cupy"), device.counts()
        np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())
        figures = (f"{x:,}" for x in counts[:3])
        host = f"{counts.host_seconds:.3f}", f"{counts.host_seconds / seconds:.1%}"
        print("|", " | ".join([name, *figures, *host]), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
