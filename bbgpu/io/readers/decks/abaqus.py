"""Abaqus's .inp, flat or as an assembly of parts. Sets, surfaces and materials become names."""

import re
from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ...raw import RawMesh, refuse_volume
from ...scanning import indexer, integers, numbers, rows_of_numbers
from .keywords import Keyword, keywords

FACE = (
    r"(?:CPS|CPEG?|CAX|CGAX|DCC?2D|DCC?AX|AC2D|ACAX|EMC2D|COH2D|M3D|SFM3D|R3D|STRI|DS|S)([34689]).*"
)
LINE = r"(?:T[23]D|R2D|RB[23]D|DC1D|AC1D)([23]).*|(?:B|PIPE)[23]([123]).*"
VOLUME = r"(?:D?C|DCC|AC|EMC|COH|Q)3D.*|SC[68].*"
GENERATING = "system", "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "parameter"
OF_THE_MESH = "node", "element", "nset", "elset", "surface"
BLOCKS = "part", "endpart", "instance", "endinstance"
WITHOUT_MESH = "heading", "preprint", "assembly", "endassembly", "material"


def _size(kind: str) -> tuple[int, bool] | None:
    """The number of nodes, and whether it is a face."""
    if re.fullmatch(VOLUME, kind):
        raise refuse_volume(f"elements of type {kind}")
    found = re.fullmatch(FACE, kind)
    if found:
        return int(found[1]), True
    found = re.fullmatch(LINE, kind)
    if found:
        return int(found[1] or (3 if found[2] == "2" else 2)), False
    return None


def _is_number(text: str) -> bool:
    return text.isascii() and text.isdecimal()


class _Sets:
    """Sets of nodes or of elements, by names in which case does not count."""

    def __init__(self) -> None:
        self.members: dict[str, list[np.ndarray]] = {}
        self.names: dict[str, str] = {}  # as first written, unless they are internal

    def add(self, name: str | None, members: np.ndarray, is_internal: bool = False) -> None:
        if name:
            self.members.setdefault(name.upper(), []).append(members)
            if not is_internal:
                self.names.setdefault(name.upper(), name)

    def __getitem__(self, name: str) -> np.ndarray:
        if name.upper() not in self.members:
            raise MeshError(f"the set {name!r} is used before it is defined")
        return np.unique(np.concatenate(self.members[name.upper()]))


class _Scope:
    """An instance of a part, or all that is outside of any. Sets hold positions in the file."""

    def __init__(
        self, model: "_Model", name: str, own: list[Keyword], placement: Keyword | None
    ) -> None:
        self.model = model
        self.name = name
        self.sets = {"nset": _Sets(), "elset": _Sets()}
        self.labels: dict[str, list[np.ndarray]] = {"nset": [], "elset": []}
        self.positions: dict[str, list[np.ndarray]] = {"nset": [], "elset": []}
        self.rest = [x for x in own if x.name not in ("node", "element")]
        for keyword in (x for x in own if x.name == "node"):
            self._nodes(keyword, placement)
        for keyword in (x for x in own if x.name == "element"):
            self._elements(keyword)

    def _define(
        self, kind: str, keyword: Keyword, labels: np.ndarray, positions: np.ndarray
    ) -> None:
        self.labels[kind].append(labels)
        self.positions[kind].append(positions)
        self.sets[kind].add(keyword.options.get(kind), positions)

    def find(self, kind: str, labels: np.ndarray, may_lack: bool = False) -> np.ndarray:
        known, positions = (
            np.concatenate([np.zeros(0, int), *x[kind]]) for x in (self.labels, self.positions)
        )
        labels = labels[np.isin(labels, known)] if may_lack else labels
        what = "node" if kind == "nset" else "element"
        return positions[indexer(known, what)(labels)] if labels.size else labels

    def _nodes(self, keyword: Keyword, placement: Keyword | None) -> None:
        body = re.sub(rb",(?=[ \t]*,[ \t,]*[^\s,])", b",0", keyword.body).replace(b",", b" ")
        values, starts, counts = rows_of_numbers(
            re.findall(rb"\S[^\n]*", body), "the nodes", keyword.body
        )
        steps = np.arange(1, 4)
        places = np.where(steps < counts[:, None], starts[:, None] + steps, -1)
        points = np.append(values, 0)[places]
        if keyword.options.get("system", "R").upper() != "R":
            raise MeshError("nodes in a cylindrical or spherical coordinate system cannot be read")
        positions = self.model.add_points(_placed(points, placement))
        self._define("nset", keyword, integers(values[starts], "the nodes' numbers"), positions)

    def _elements(self, keyword: Keyword) -> None:
        """Read an *ELEMENT block. Elements that are neither faces nor lines are only numbered."""
        raw = self.model.raw
        kind = keyword.options.get("type", "").upper()
        text = keyword.body.replace(b",", b" ")
        shape = _size(kind)
        if shape is None:
            if re.search(rb"(?m)^[ \t]*\d+(?:[ \t]+\d+){3}", text):
                raise MeshError(f"elements of type {kind!r} cannot be read")
            raw.skipped(f"the elements of type {kind}")
            labels = np.array(re.findall(rb"(?m)^[ \t]*(\d+)", text), int)
            return self._define("elset", keyword, labels, raw.take_numbers(len(labels)))
        values = numbers(text, "the elements", keyword.body, int)
        size, is_face = shape
        first = text.strip().partition(b"\n")[0].split()
        if not is_face and len(first) == size + 2:
            values = values.reshape(-1, len(first))[:, :-1].ravel()  # a beam's node of orientation
        if len(values) % (size + 1):
            raise MeshError(
                f"an element of type {kind} has not {size} nodes: is the file truncated?"
            )
        rows = values.reshape(-1, size + 1)
        nodes = self.find("nset", rows[:, 1:])
        self._define(
            "elset", keyword, rows[:, 0], raw.add_cells(nodes if is_face else nodes[:, [0, -1]])
        )

    def members(self, kind: str, words: list[str]) -> np.ndarray:
        """Resolve numbers, names of sets, and either of these after an instance's name
        and a dot.
        """
        found = [self.find(kind, np.array([x for x in words if _is_number(x)], int))]
        for word in (x for x in words if not _is_number(x)):
            instance, dot, inner = word.rpartition(".")
            if (
                dot
                and instance.upper() in self.model.instances
                and word.upper() not in self.sets[kind].members
            ):
                found.append(self.model.instances[instance.upper()].members(kind, [inner]))
            else:
                found.append(self.sets[kind][word])
        return np.concatenate(found)

    def _set(self, keyword: Keyword) -> None:
        """Read an *NSET or *ELSET: listed, generated, or made from other sets."""
        kind = keyword.name
        options = keyword.options
        scope = self
        if "instance" in options:
            scope = self.model.instance(options["instance"])
        if kind == "nset" and "elset" in options:
            cells = scope.members("elset", [options["elset"]])
            blocks = [*(x[:2] for x in self.model.raw.faces), *self.model.raw.lines]
            members = np.concatenate([nodes[np.isin(own, cells)].ravel() for own, nodes in blocks])
        elif "generate" in options:
            known = np.concatenate([np.zeros(0, int), *scope.labels[kind]])
            chosen = []
            for first, last, step, *_ in ([*map(int, row), 1] for row in keyword.rows):
                chosen.append(
                    known[(known >= first) & (known <= last) & ((known - first) % step == 0)]
                )
            members = scope.find(kind, np.concatenate([known[:0], *chosen]))
        elif re.search(rb"[^\d\s,]", keyword.body):
            members = scope.members(kind, [x for row in keyword.rows for x in row])
        else:
            labels = numbers(keyword.body.replace(b",", b" "), "a set", keyword.body, int)
            members = scope.find(kind, labels, may_lack=True)
            if len(members) < len(labels):
                self.model.raw.skipped(f"members of {options.get(kind)!r} that are not defined")
        self.sets[kind].add(options.get(kind), members, "internal" in options)

    def _surface(self, keyword: Keyword) -> None:
        """Read a *SURFACE as a set of nodes, of faces, or of the sides of faces."""
        raw = self.model.raw
        name = keyword.options.get("name", "")
        kind = keyword.options.get("type", "element").lower()
        if kind == "node":
            return self.sets["nset"].add(
                name, self.members("nset", [row[0] for row in keyword.rows])
            )
        sides: dict[str, list[str]] = {}
        for target, side, *_ in ([*row, ""] for row in keyword.rows if kind == "element"):
            sides.setdefault(side.upper(), []).append(target)
        for side, targets in sides.items():
            cells = self.members("elset", targets)
            if side in ("SPOS", "SNEG"):
                self.sets["elset"].add(name, cells)
            for faces in list(raw.faces) if re.fullmatch("[SE][1-4]", side) else ():
                corners = np.array([int(side[1]) - 1, int(side[1])]) % faces.corners
                ends = faces.nodes[np.isin(faces.numbers, cells)][:, corners]
                self.sets["elset"].add(name, raw.add_lines(ends))
        if name.upper() not in self.sets["elset"].members:
            raw.skipped(f"the surface {name!r}")

    def read_names(self) -> None:
        for keyword in self.rest:
            if keyword.name in self.sets:
                self._set(keyword)
        for keyword in self.rest:
            options = keyword.options
            if keyword.name == "surface":
                self._surface(keyword)
            is_section = keyword.name.endswith("section") and {"elset", "material"} <= set(options)
            if is_section and options["material"].upper() not in self.model.names:
                members = self.members("elset", [options["elset"]])
                self.model.raw.add_group(options["material"], members)


def _placed(points: np.ndarray, instance: Keyword | None) -> np.ndarray:
    """Move an instance's points, and then turn them about an axis through two points."""
    from scipy.spatial.transform import Rotation

    for row in (np.array(x, float) for x in (instance.rows if instance else ())):
        if len(row) <= 3:
            points = points + np.pad(row, (0, 3 - len(row)))
        elif len(row) != 7:
            raise MeshError("an instance is placed by three numbers, and turned by seven")
        elif row[6]:
            axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
            points = (
                Rotation.from_rotvec(row[6] * axis, degrees=True).apply(points - row[:3]) + row[:3]
            )
    return points


class _Model:
    """The points and cells of all instances, gathered into one raw mesh."""

    def __init__(self, names: set[str]) -> None:
        """`names` are those of all sets of elements, which a material does not take."""
        self.raw = RawMesh()
        self.points = [np.zeros((0, 3))]
        self.names = names
        self.instances: dict[str, _Scope] = {}

    def add_points(self, points: np.ndarray) -> np.ndarray:
        self.points.append(points)
        return sum(map(len, self.points[:-1])) + np.arange(len(points))

    def instance(self, name: str) -> _Scope:
        if name.upper() not in self.instances:
            raise MeshError(f"there is no instance {name!r}")
        return self.instances[name.upper()]

    def export(self, scope: _Scope) -> None:
        """Add a scope's sets as groups.

        Of several instances, each is a region and prefixes its sets.
        """
        is_among = bool(scope.name) and len(self.instances) > 1
        for kind, sets in scope.sets.items():
            for name in sets.names.values():
                for full in name, *[f"{scope.name}.{name}"] * is_among:
                    if kind == "elset":
                        self.raw.add_group(full, sets[name])
                    else:
                        self.raw.node_sets.setdefault(full, []).append(sets[name])
        for cells in scope.positions["elset"] if is_among else ():
            self.raw.add_group(scope.name, cells, 2)


def _blocks(every: list[Keyword]) -> tuple[list[Keyword], dict[str, list[list[Keyword]]]]:
    """Sort keywords into those outside, and the parts and instances,
    each led by its opening one.
    """
    outside = list[Keyword]()
    blocks = {"part": list[list[Keyword]](), "instance": []}
    current = outside
    is_assembling = False
    for keyword in every:
        if keyword.name in GENERATING and keyword.body.strip():
            raise MeshError(f"*{keyword.name.upper()} makes or moves nodes, and cannot be read")
        is_assembling = {"assembly": True, "endassembly": False}.get(keyword.name, is_assembling)
        if keyword.name in blocks:
            current = [keyword]
            blocks[keyword.name].append(current)
        elif keyword.name in ("endpart", "endinstance"):
            current = outside
        else:
            current.append(keyword)
    if current is not outside or is_assembling:
        raise MeshError("a part, an instance or the assembly never ends: the file is truncated")
    return outside, blocks


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the parts, place their instances, and resolve the sets."""
    every = keywords(data, path)
    outside, blocks = _blocks(every)
    model = _Model(
        {x.options.get("elset", "").upper() for x in every if x.name in ("elset", "element")}
    )
    parts = {first.options.get("name", "").upper(): own for first, *own in blocks["part"]}
    used = {first.options.get("part", "").upper() for first, *_ in blocks["instance"]}
    missing = used - parts.keys()
    if missing:
        raise MeshError(f"an instance is of the part {missing.pop()!r}, which is not defined")
    for first, *own in blocks["instance"] or blocks["part"]:
        name = first.options.get("name", "")
        is_instance = first.name == "instance"
        own = parts[first.options.get("part", "").upper()] + own if is_instance else own
        model.instances[name.upper()] = _Scope(model, name, own, first if is_instance else None)
    for scope in [*model.instances.values(), _Scope(model, "", outside, None)]:
        scope.read_names()
        model.export(scope)
    for name in sorted(parts.keys() - used) if used else ():
        model.raw.skipped(f"the part {name!r}, which has no instance")
    others = sorted({x.name for x in every} - {*OF_THE_MESH, *BLOCKS, *WITHOUT_MESH})
    if others:
        model.raw.skipped("the keywords " + ", ".join(f"*{x.upper()}" for x in others[:20]))
    model.raw.points = np.concatenate(model.points)
    return model.raw
