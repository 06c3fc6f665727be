"""Shapes in Gmsh, and the mesh that it makes of them."""

import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import TypeAlias

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh import Mesh, MeshError
from bbgpu.mesh.errors import check_size
from bbgpu.mesh.mesh import Name, NamedParts

from .outlines import Circle, Outline

GROWTH = 0.5  # of a cell, for each unit of distance from a finer part
SAME = 1e-7  # of the whole extent, which Gmsh sees as one
OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromCurvature": 12,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.RecombineAll": 0,
    "Mesh.ElementOrder": 1,
    "Mesh.SecondOrderIncomplete": 0,
    "Mesh.SecondOrderLinear": 0,
}
_LOCK = threading.Lock()  # Gmsh has one state for the whole process
Entity: TypeAlias = tuple[int, int]  # a dimension and a tag


def _restore_pipe_signal() -> None:
    """Gmsh makes a broken pipe fatal, so that a worker's death would end this process too."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE) or signal.SIG_DFL)


@contextmanager
def own_model() -> Iterator[ModuleType]:
    """Give Gmsh with a new model and our options.

    The user's model and options are restored after.
    """
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f"mesh_shapes needs Gmsh, which comes with the extra 'gmsh' ({error})"
        ) from None
    with _LOCK:
        is_ours = not gmsh.isInitialized()
        if is_ours:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            _restore_pipe_signal()
        before = {x: gmsh.option.getNumber(x) for x in OPTIONS}
        model = gmsh.model.getCurrent()
        try:
            for name, value in OPTIONS.items():
                gmsh.option.setNumber(name, value)
            gmsh.model.add("bbgpu")
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises nothing more particular
                raise
            raise MeshError(f"Gmsh could not mesh the shapes: {error}") from None
        finally:
            if is_ours:
                gmsh.finalize()
            else:
                gmsh.model.remove()
                gmsh.model.setCurrent(model)
                for name, value in before.items():
                    gmsh.option.setNumber(name, value)


class Drawing:
    """Named shapes in a Gmsh model, scaled to a unit box since Gmsh's tolerances are absolute."""

    def __init__(self, gmsh: ModuleType, origin: np.ndarray, extent: float) -> None:
        self.model = gmsh.model
        self.occ = gmsh.model.occ
        self.origin = origin
        self.extent = extent
        self.parts: dict[str, list[Entity]] = {}

    def _curves(self, line: np.ndarray) -> list[int]:
        places = (line - self.origin) / self.extent
        places = places[np.append(True, np.linalg.norm(np.diff(places, axis=0), axis=1) > SAME)]
        is_closed = np.linalg.norm(places[0] - places[-1]) <= SAME
        points = [self.occ.addPoint(*x, 0) for x in places[: -1 if is_closed else None]]
        return list(map(self.occ.addLine, points, points[1:] + points[: is_closed * 1]))

    def add(self, name: str, piece: Circle | Outline) -> None:
        """Draw a circle, a polygon with its holes, or a line, under a name."""
        occ = self.occ
        own = self.parts.setdefault(name, [])
        if isinstance(piece, Circle):
            centre = (piece.centre - self.origin) / self.extent
            radii = (piece.radius, piece.inner)
            loops = [[occ.addCircle(*centre, 0, r / self.extent)] for r in radii if r]
        else:
            loops = [self._curves(x) for x in piece.loops]
            if piece.is_line:
                own += [(1, tag) for tag in loops[0]]
                return
        outer, *holes = [(2, occ.addPlaneSurface([occ.addCurveLoop(x)])) for x in loops]
        own += occ.cut([outer], holes)[0] if holes else [outer]

    def join(self, more: Sequence[Entity] = ()) -> None:
        """Cut everything where it meets anything else."""
        every = list(dict.fromkeys([*(x for own in self.parts.values() for x in own), *more]))
        if len(every) > 1:
            children = dict(zip(every, self.occ.fragment(every, [])[1], strict=True))
            self.parts = {k: [y for x in own for y in children[x]] for k, own in self.parts.items()}
        self.occ.synchronize()

    def outline(self, surfaces: list[Entity]) -> list[Entity]:
        return [(1, abs(tag)) for _, tag in self.model.getBoundary(surfaces, True, False)]

    def resolve_overlaps(self, within: str | None, holes: Sequence[str]) -> None:
        """Give each surface to its first name, and remove those that are cut away."""
        every = set(self.model.getEntities(2))
        taken = set[Entity]()
        kept = every if within is None else every & set(self.parts[within])
        for name, own in self.parts.items():
            self.parts[name] = [x for x in dict.fromkeys(own) if x[0] == 1 or x in kept - taken]
            taken |= set(own)
        for name in holes:
            kept = kept - set(self.parts[name])
            self.parts[name] = self.outline([x for x in self.parts[name] if x[0] == 2])
        if not kept:
            raise MeshError("the shapes enclose no area")
        bounds = {(1, abs(x)) for _, x in self.model.getBoundary(sorted(kept), False, False)}
        bounds |= {x for _, tag in kept for x in self.model.mesh.getEmbedded(2, tag)}
        self.parts = {k: [x for x in own if x in kept | bounds] for k, own in self.parts.items()}
        hidden = [name for name, own in self.parts.items() if not own]
        if hidden:
            raise MeshError(
                f"nothing is left of {hidden[0]!r}: earlier shapes hide it, or it lies outside"
            )
        self.occ.remove(sorted(every - kept), recursive=True)
        self.occ.synchronize()

    def _samples(self, curve: int) -> np.ndarray:
        """The start, the middle and the end of a curve, as rows (x, y, z)."""
        (start,), (stop,) = self.model.getParametrizationBounds(1, curve)
        return np.reshape(self.model.getValue(1, curve, np.linspace(start, stop, 3)), (3, 3))

    def make_periodic(self, vectors: np.ndarray) -> None:
        """Pair the outer curves that each translation maps onto each other, so that their nodes
        match.
        """
        shifts = np.pad(vectors / self.extent, ((0, 0), (0, 1)))
        curves = [tag for _, tag in self.outline(self.model.getEntities(2))]
        ends = np.vstack([self._samples(tag)[::2] for tag in curves])
        images = (ends[:, None] + np.vstack([shifts, -shifts])).reshape(-1, 3)
        images = images[np.linalg.norm(images[:, None] - ends, axis=2).min(axis=1) > SAME]
        # Where a shape meets one side, the opposite one needs a vertex too.
        needed = [x for x in images if any(self._lies_on(x, tag) for tag in curves)]
        self.join([(0, self.occ.addPoint(*x)) for x in needed])
        curves = [tag for _, tag in self.outline(self.model.getEntities(2))]
        samples = np.array([self._samples(tag) for tag in curves])
        for vector, shift in zip(vectors, shifts, strict=True):
            moved = samples[:, None] + shift
            gaps = np.minimum(
                *(abs(moved - samples[:, ::step]).max(axis=(2, 3)) for step in (1, -1))
            )
            is_across = (
                np.linalg.norm(np.cross(samples[:, 2] - samples[:, 0], shift), axis=1) > SAME**1.5
            )
            pairs = np.argwhere((gaps <= 10 * SAME) & is_across)
            if not len(pairs):
                raise MeshError(f"no side of the shapes is another one moved by {vector.tolist()}")
            motion = np.eye(4)
            motion[:3, 3] = shift
            sources, targets = np.array(curves)[pairs.T].tolist()
            self.model.mesh.setPeriodic(1, targets, sources, motion.ravel())

    def _lies_on(self, point: np.ndarray, curve: int) -> bool:
        start, _, end = self._samples(curve)
        detour = (
            np.linalg.norm(point - start)
            + np.linalg.norm(point - end)
            - np.linalg.norm(end - start)
        )
        return bool(self.model.getType(1, curve) == "Line" and detour < SAME**2 * 100)

    def set_sizes(self, sizes: Mapping[str, float], largest: float) -> None:
        """Set a size field: constant within each named part,
        and growing with the distance from it.
        """
        field = self.model.mesh.field
        fields = []
        for name, size in sizes.items():
            surfaces = [x for x in self.parts[name] if x[0] == 2]
            entities = self.outline(surfaces) + self.parts[name]
            curves = [tag for dimension, tag in entities if dimension == 1]
            size /= self.extent
            check_size(int(2 * sum(self.occ.getMass(*x) for x in surfaces) / size**2))
            longest = max((self.occ.getMass(1, tag) for tag in curves), default=0)
            inside, distance, growing = (field.add(x) for x in ("Constant", "Distance", "MathEval"))
            field.setNumbers(inside, "SurfacesList", [tag for _, tag in surfaces])
            field.setNumber(inside, "VIn", size)
            field.setNumbers(distance, "CurvesList", curves)
            field.setNumber(distance, "Sampling", min(20 + int(4 * longest / size), 20_000))
            field.setString(growing, "F", f"{size:.17f} + {GROWTH} * F{distance}")
            fields += [inside, growing]
        fields.append(field.add("MathEval"))
        field.setString(fields[-1], "F", f"{largest / self.extent:.17f}")
        area = sum(self.occ.getMass(*x) for x in self.model.getEntities(2))
        check_size(int(2 * area * (self.extent / largest) ** 2))
        least = field.add("Min")
        field.setNumbers(least, "FieldsList", fields)
        field.setAsBackgroundMesh(least)

    def _elements(self, entity: Entity) -> tuple[int, np.ndarray]:
        kinds, tags, nodes = self.model.mesh.getElements(*entity)
        if len(kinds) != 1:
            raise MeshError("Gmsh left a shape without triangles: it may be too thin")
        return kinds[0], nodes[0].reshape(len(tags[0]), -1).astype(int)

    def meshed(self, degree: int) -> Mesh:
        """Run Gmsh, and convert its triangles of a degree to a mesh with named parts."""
        self.model.mesh.generate(2)
        self.model.mesh.setOrder(degree)
        tags, coordinates, _ = self.model.mesh.getNodes()
        points = np.zeros((int(tags.max()) + 1, 2))
        points[tags] = coordinates.reshape(-1, 3)[:, :2] * self.extent + self.origin
        blocks = {x: self._elements(x) for x in self.model.getEntities(2)}
        kind, _ = next(iter(blocks.values()))
        local = self.model.mesh.getElementProperties(kind)[4].reshape(-1, 2)
        exponents = np.rint(degree * np.column_stack([1 - local.sum(axis=1), local])).astype(int)
        order = np.argsort(bernstein.position(degree, exponents))
        cells = np.vstack([x for _, x in blocks.values()])[:, order]
        owners = np.repeat([tag for _, tag in blocks], [len(x) for _, x in blocks.values()])
        surfaces = {
            name: [tag for dimension, tag in own if dimension == 2]
            for name, own in self.parts.items()
        }
        regions: NamedParts = {name: np.isin(owners, own) for name, own in surfaces.items() if own}
        used, numbers = np.unique(cells, return_inverse=True)
        mesh = Mesh.from_nodes(points[used], numbers.reshape(cells.shape), degree, regions)
        mesh.repairs = ()
        vertices = np.unique(cells[:, :3])
        lines = {
            name: np.vstack([self._elements(x)[1][:, :2] for x in own if x[0] == 1])
            for name, own in self.parts.items()
            if any(x[0] == 1 for x in own)
        }
        edges: NamedParts = {
            k: np.searchsorted(vertices, x[np.isin(x, vertices).all(axis=1)])
            for k, x in lines.items()
        }
        return mesh.named(boundaries={**_sides(mesh), **edges})


def _sides(mesh: Mesh) -> NamedParts:
    edges = mesh.edges[mesh.select_edges()]
    sides = dict[Name, np.ndarray]()
    for name, axis, end in ("left", 0, min), ("right", 0, max), ("bottom", 1, min), ("top", 1, max):
        x = mesh.points[:, axis]
        middles = mesh.positions(np.full((3, 3), 0.5) - np.eye(3) / 2).reshape(-1, 2)
        own = middles[mesh.topology.sides[mesh.select_edges(), 0], axis]
        places = np.column_stack([x[edges], own])
        is_on = (abs(places - end(x)) <= SAME * np.ptp(x)).all(axis=1)
        if is_on.any():
            sides[name] = edges[is_on]
    return sides
