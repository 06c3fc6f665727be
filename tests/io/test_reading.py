import json
import re
import tracemalloc

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbgpu as bb
from helpers import DATA, ROOT, SHARED, close, random_mesh, shared, shuffled, spectrum
from writers import FORMATS, gmsh2

INDEX = SHARED / "meshes/expected.json"
EXPECTED = json.loads(INDEX.read_text())["files"] if INDEX.exists() else {}
TEXT = [name for name in FORMATS if name.startswith(("a.", "text", "polydata", "free"))]
WITHOUT_COUNTS = "a.stl", "a.inp", "small.bdf", "packed.msh.gz"
SQUARE = bb.unit_square(2)


def sizes(parts):
    return {name: len(part) for name, part in parts.items()}


@pytest.fixture
def read(tmp_path):
    def written(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return bb.read_mesh(tmp_path / name)

    return written


@pytest.mark.parametrize("name", EXPECTED)
def test_public_files(name):
    path, expected = shared(f"meshes/{name}"), EXPECTED[name]
    if "refuse" in expected:
        cause = re.search("tetrahedra|MFEM|20 edges|pinched", expected["refuse"])[0]
        with pytest.raises(bb.MeshError, match=f"{name}: .*{cause}"):
            bb.read_mesh(path)
        return
    mesh = bb.read_mesh(path)
    assert [mesh.n_triangles, mesh.n_vertices, list(mesh.betti)] == [
        expected[k] for k in ("triangles", "vertices", "betti")
    ]
    assert mesh.area == pytest.approx(expected["area"], rel=1e-10)
    for kind in {"regions", "boundaries"} & set(expected):
        assert sizes(getattr(mesh, kind)) == expected[kind]
    for problem, space, bc, zeros in (
        ("laplace", bb.H1(mesh, 3), None, 0),
        ("maxwell", bb.HCurl(mesh, 2), bb.Dirichlet(), 1),
    ):
        if problem in expected:
            values = spectrum(space, 4 + mesh.betti[zeros], bc)
            assert values[-4:] == pytest.approx(expected[problem], rel=1e-8)
            assert (abs(values[:-4]) < 1e-9 * values[-4]).all()


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=4)
@given(seed=st.integers(0, 999), closed=st.booleans())
def test_random_meshes_survive_each_format(read, name, seed, closed):
    mesh = shuffled(bb.torus(4), seed) if closed else random_mesh(seed)
    points = mesh.points.round(9)  # meshio cannot fit -1.2e-16 into a field of Nastran
    found = read(name, FORMATS[name](points, mesh.triangles))
    assert (found.n_vertices, found.betti) == (mesh.n_vertices, mesh.betti)
    close(found.points[found.triangles], mesh.points[mesh.triangles], 1e-5)


SAVED_AS = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "tabs": lambda text: re.sub(r"(?<=\d) (?=[\d-])", " \t", text).encode(),
    "blank lines": lambda text: re.sub(r"(\d\n)", "\\1 \n\n", text).encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("name", TEXT)
def test_files_as_people_save_them(read, name, way):
    clean = FORMATS[name](SQUARE.points, SQUARE.triangles)
    found, expected = read(name.upper(), SAVED_AS[way](clean.decode())), read(name, clean)
    close(found.points[found.triangles], expected.points[expected.triangles], 0)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "utf-16"])
def test_gmsh_names_gaps_and_shared_elements(read, encoding):
    triangles = [*SQUARE.triangles, *SQUARE.triangles[:3]]
    names = {(2, 1): "cœur".replace("œ", "ö") + " intérieur", (2, 2): "a # b", (1, 1): "mur nord"}
    text = gmsh2(
        SQUARE.points, triangles, [1] * 8 + [2] * 3, SQUARE.boundaries["top"], 1, names, stride=7
    )
    mesh = read("a.msh", ("$Comments\nsee $5\n$EndComments\n" + text).encode(encoding))
    assert sizes(mesh.regions) == {"cöur intérieur": 8, "a # b": 3} and sizes(mesh.boundaries) == {
        "mur nord": 2
    }
    assert mesh.regions[2].tolist() == [0, 1, 2] and mesh.area == 1


def test_obj_polygons_negative_indices_and_groups(read):
    text = """# an L, and a square in its notch
        v 2 1 0\nv 1 1 0\nv 1 2 0\nv 0 2 0\nv 0 0 0\nv 2 0 0 # last of the L
        usemtl old brass\nf -6 -5 -4 \\\n -3 -2 -1
        v 2 2 0\nusemtl tin\ng lid\nf 1//1 7//1 3//1 2//1\nl 1 7 3\ncurv 0 1 1 2"""
    mesh = read("a.obj", text)
    assert mesh.area == pytest.approx(4) and sizes(mesh.regions) == {
        "lid": 2,
        "old brass": 4,
        "tin": 2,
    }
    assert len(mesh.boundaries["lid"]) == 2
    assert "split 2" in " ".join(mesh.repairs) and "'curv'" in " ".join(mesh.repairs)


def test_material_arrays_and_meshio(tmp_path):
    cells = [("line", SQUARE.boundaries["top"]), ("triangle", SQUARE.triangles)]
    data = {"material": [[5, 5], [1] * 2 + [2] * 6], "epsilon": [[0, 0.0], [2.5] * 2 + [1.5] * 6]}
    source = meshio.Mesh(np.pad(SQUARE.points, ((0, 0), (0, 1))), cells, cell_data=data)
    for name in "a.vtu", "a.vtk", "a.dat":
        source.write(tmp_path / name) if name != "a.dat" else meshio.Mesh(
            source.points, cells[1:]
        ).write(tmp_path / name)
    for mesh in map(bb.read_mesh, (source, tmp_path / "a.vtu", tmp_path / "a.vtk")):
        assert sizes(mesh.regions) == {1: 2, 2: 6} and sizes(mesh.boundaries) == {5: 2}
        assert mesh.refined().cell_data["epsilon"].sum() == 56
    assert bb.read_mesh(tmp_path / "a.dat").area == 1
    ours, theirs = (
        bb.read_mesh(x)
        for x in (ROOT / "examples/cavity.msh", meshio.read(ROOT / "examples/cavity.msh"))
    )
    assert sizes(theirs.regions) == sizes(ours.regions) and theirs.area == pytest.approx(ours.area)


@pytest.mark.parametrize("path", sorted(DATA.glob("disc*")), ids=lambda path: path.name)
def test_curved_files_that_gmsh_wrote(path):
    mesh = bb.read_mesh(path)
    tolerance = 1e-5 if "order4" in path.name else 2e-3
    assert mesh.curved and mesh.area == pytest.approx(np.pi, rel=tolerance)
    assert mesh.refined().area == pytest.approx(mesh.area, rel=1e-12)
    if path.suffix == ".msh":
        assert len(mesh.regions["disc"]) == len(mesh.regions["same disc"]) == mesh.n_triangles
        assert len(mesh.boundaries["rim"]) == len(mesh.select_edges())
    assert spectrum(bb.H1(mesh, 6), 1, bb.Dirichlet())[0] == pytest.approx(
        2.404825557695773**2, rel=2 * tolerance
    )


def test_refusals_name_file_place_and_cause(read):
    clean = gmsh2(SQUARE.points, SQUARE.triangles)
    for name, content, message in [
        ("a.msh", "", "a.msh: the file is empty"),
        ("a.msh", clean[:-30], r"\$Elements at line 16 never ends.*truncated"),
        ("a.msh", clean.replace("0.5 0.5", "0,5 0.5"), "line 10: '0,5'"),
        ("a.msh", clean.replace("2.2", "4.0"), "save as 4.1"),
        ("a.msh", clean.replace("\n9\n", "\n8\n"), "more values"),
        ("a.msh", clean.replace("\n1 2 2 0 1", "\n1 4 2 0 1 9"), "volume mesh"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 4", "cell 0 refers to a point"),
        ("a.vtu", '<!DOCTYPE a [<!ENTITY b "c">]><VTKFile/>', "entities"),
        ("a.xdmf", "nonsense", "XML is damaged"),
        ("a.inp", "nonsense", "a.inp"),
    ]:
        with pytest.raises(bb.MeshError, match=message):
            read(name, content)


@pytest.mark.parametrize("name", FORMATS)
def test_a_boastful_header_is_refused_before_allocating(read, name):
    clean = FORMATS[name](SQUARE.points, SQUARE.triangles)
    big = b"1999999999"
    claims = [
        re.sub(rb'(?<=[\s"])9(?=[\s"])', big, clean, count=1),
        re.sub(rb'(?<=[\s"])8(?=[\s"])', big, clean),
    ]
    claims += [
        clean.replace((9 - ("stl" in name)).to_bytes(4, order), b"\x7f" * 4)
        for order in ("little", "big")
    ]
    tracemalloc.start()
    refused = 0
    for content in {claim for claim in claims if claim != clean}:
        try:
            read(name, content)
        except bb.MeshError:
            refused += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7 and (refused or name in WITHOUT_COUNTS)


@pytest.mark.filterwarnings("ignore:.*overlap")
@pytest.mark.parametrize("name", [*FORMATS, *(path.name for path in sorted(DATA.glob("disc*")))])
def test_damage_gives_a_mesh_or_a_mesh_error(read, name):
    clean = (
        FORMATS[name](SQUARE.points, SQUARE.triangles)
        if name in FORMATS
        else (DATA / name).read_bytes()
    )
    random, refused = np.random.default_rng(0), 0
    for trial in range(120):
        at = random.integers(len(clean))
        insert = [
            random.bytes(1),
            b"",
            b"-",
            b"9999999999",
            b" ",
            b"\n",
            b"nan",
            b"1e400",
            b"\xff\xff\xff\x7f",
        ][trial % 9]
        try:
            mesh = read(name, clean[:at] + (insert + clean[at + 1 :]) * bool(trial % 4))
            assert np.isfinite(mesh.area)
        except bb.MeshError:
            refused += 1
    assert refused > 10
