"""Files as other programs write them: names, seams, and what must be refused."""

import gzip
import json
import re
import shutil
import warnings

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbgpu as bb
from bbgpu.io import decimals
from helpers import DATA, ROOT, close, halves, spectrum, without
from writers import FORMATS, gmsh2, in_space

FILES = DATA / "files"
EXPECTED = json.loads((FILES / "expected.json").read_text())["files"]
SQUARE = bb.unit_square(2)


def sizes(parts):
    return {name: len(part) for name, part in parts.items()}


@pytest.fixture
def read(tmp_path):
    def written(files, **options):
        """The first of them is read."""
        for name, content in files.items():
            (tmp_path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        return bb.read_mesh(tmp_path / next(iter(files)), **options)

    return written


@pytest.mark.parametrize("name", EXPECTED)
def test_small_files_of_each_kind(name):
    expected = EXPECTED[name]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            mesh = bb.read_mesh(FILES / name)
        except bb.MeshError as error:
            cause = expected.get("must_refuse") or expected["may_refuse"]
            assert re.search(cause, str(error).partition(": ")[2], re.I)
            return
    assert "must_refuse" not in expected and len(said) == ("must_warn" in expected)
    assert re.search(expected.get("must_warn", ""), "".join(str(x.message) for x in said))
    assert re.search(expected.get("must_note", ""), " ".join(mesh.repairs))
    for fact in {"n_triangles", "area", "betti"} & set(expected):
        assert getattr(mesh, fact) == pytest.approx(expected[fact], rel=1e-5)
    for kind in {"regions", "boundaries"} & set(expected):
        assert {str(k): n for k, n in sizes(getattr(mesh, kind)).items()}.items() >= expected[
            kind
        ].items()
    for region, area in expected.get("region_areas", {}).items():
        assert mesh.areas[mesh.regions[region]].sum() == pytest.approx(area)


ASSEMBLY = """*HEADING
a plate, twice
*Part, name="Plate A"
*Node, input=nodes.txt, nset=all
*Element, elset=Quad,
 type=CPS4R
7, 10, 20,
 30, 40
*ELEMENT, TYPE=cps3
** the tip
9, 20, 50, 30
*Element, type=MASS, elset=lump
11, 10
*Elset, elset=_picked, internal, generate
9, 9, 1
*Solid Section, elset=_PICKED, material=Steel
*Surface, type=ELEMENT, name=floor
quad, S1
*Nset, nset=Quad, elset=Quad
*End Part
*Part, name=spare
*End Part
*Assembly
*Instance, name=one, part="PLATE A"
*End Instance
*Instance, name=two, part="Plate A"
 5., 0.
 5., 0., 0., 5., 0., 1., 90.
*End Instance
*Nset, nset=back, instance=two
10, 40
*Nset, nset=pin
one.10
*Elset, elset=mixed
one.quad, two.9
*End Assembly
*Step
"""


def test_an_abaqus_assembly(read):
    mesh = read({"a.inp": ASSEMBLY, "nodes.txt": "10\n20, 1.D0\n30, 1, 1\n40, , 1\n50, 2, .5\n"})
    assert mesh.area == pytest.approx(3) and mesh.betti[0] == 2
    expected = {"Quad": 4, "one.Quad": 2, "two.Quad": 2, "one": 3, "two": 3, "Steel": 2, "mixed": 3}
    assert sizes(mesh.regions) == expected
    close(mesh.points[mesh.triangles[mesh.regions["Steel"][1]]].mean(axis=0), [4.5, 4 / 3])
    close(np.sort(mesh.points[mesh.boundaries["back"][0]], axis=0), [[4, 0], [5, 0]])
    close(mesh.points[mesh.boundaries["one.floor"][0]], [[0, 0], [1, 0]])
    assert all(x in " ".join(mesh.repairs) for x in ("MASS", "SPARE", "'pin'", "*STEP"))


def test_sets_of_nodes_become_the_lines_that_they_lie_on(read):
    mesh = bb.unit_square(4)
    x, y = mesh.points.T
    sets = {"rim": (x % 1 == 0) | (y % 1 == 0), "cut": x == 0.5, "half": x <= 0.5}
    text = FORMATS["a.inp"](mesh.points, mesh.triangles).decode().removesuffix("*End Part\n")
    for name, members in sets.items():
        text += f"*Nset, nset={name}\n" + ", ".join(map(str, np.flatnonzero(members) + 1)) + "\n"
    assert sizes(read({"a.inp": text + "*End Part"}).boundaries) == {"rim": 16, "cut": 4, "half": 8}


@pytest.mark.parametrize(
    "files, message",
    [
        ({"a.inp": "*Node\n1,0,0\n*NGEN\n1,5"}, "NGEN"),
        ({"a.inp": "*Node, system=C\n1,1,90"}, "coordinate system"),
        ({"a.inp": "*Node\n1,0,0\n*Element, type=C3D4\n1,1,1,1,1"}, "volume mesh"),
        ({"a.inp": "*Node\n1,0,0\n*Element, type=U7\n1,1,1,1"}, "type 'U7'"),
        ({"a.inp": "*Node\n1,0,0\n*Element, type=S3\n1,1,2,3"}, "node 2 is used"),
        ({"a.inp": "*Include, input=a.inp"}, "includes itself"),
        ({"a.inp": "*Include, input=b.inp"}, "needs the file 'b.inp'"),
        ({"a.bdf": "GRID,1,4,0.,0.,0.\nCORD1R,4,1,2,3"}, "coordinate system 4"),
        ({"a.bdf": "GRID,1,,0.,0.,0.\nCTETRA,1,1,1,1,1,1"}, "volume mesh"),
        ({"a.bdf": "GRID,1,,0.,0.,0.\nCTRIAX6,1,1,1,1,1,1"}, "CTRIAX6"),
        ({"a.su2": "NZONE= 2\nIZONE= 1"}, "several zones"),
        ({"a.ele": "1 3 0\n1 1 2 3"}, "needs the file 'a.node'"),
        ({"a.ele": "1 4 0\n1 1 2 3 4", "a.node": "0 3 0 0"}, "volume mesh"),
        ({"a.msh": "4 1 0\n" + "0 0 0 0\n" * 4 + "1 2 3 4 0"}, "volume mesh"),
        ({"a.vol": "mesh3d\nvolumeelements\n1\n1 4 1 2 3 4"}, "volume mesh"),
        ({"a.dat": "ZONE N=3\nZONE N=3"}, "several zones"),
        ({"a.mdpa": "Begin Nodes\n2 0 0 0\nEnd Nodes"}, "numbered 1, 2, 3"),
        ({"a.cgns": "x"}, "only volume meshes"),
        ({"a.txt": "hello"}, "known format"),
        ({"a.msh.gz": gzip.compress(b"$MeshFormat" * 99)[:-9]}, "gzip data is truncated"),
    ],
)
def test_what_would_be_misread_is_refused_by_name(read, files, message):
    with pytest.raises(bb.MeshError, match=message):
        read(files)


def test_nastrans_fields_and_coordinate_systems(read):
    deck = (
        "SOL 101\nCEND\nSPC = 1\nBEGIN BULK\n$ a sphere's system, inside a shifted one\n"
        "CORD2R  1       0       10.     0.      0.      10.     0.      1.      +A\n+A      11.\n"
        "CORD2S,2,1,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\nGRDSET,,2\nINCLUDE 'points.dat'\n"
        "CQUAD4\t5\t\t1\t2\t3\t4\nCBAR,6,8,1,2\nPSHELL,5,1,.1\nENDDATA\n"
    )
    points = (
        f"GRID*   {1:16}{0:16}{'1.0D+1':>16}{'0.':>16}\n*       0.\nGRID,2,1,20.-1\n"
        "grid    3       0       1.2+1   1.\nGRID,4,,1.,90.,90.\n"
    )
    mesh = read({"a.nas": deck, "points.dat": points})
    close(mesh.points, [[10, 0], [12, 0], [12, 1], [10, 1]])
    assert sizes(mesh.regions) == {5: 2} and sizes(mesh.boundaries) == {8: 1}
    assert "PSHELL" in mesh.repairs[0]


@pytest.mark.parametrize("markers", ["edge", "poly"])
def test_triangles_own_files(read, markers):
    """Numbered from zero and of second order, with one edge bent."""
    points = [(0, 0), (1, 0), (0, 1), (0.6, 0.6), (0, 0.5), (0.5, 0)]
    nodes = "# a comment\n6 2 0 1\n" + "".join(
        f"{i} {x} {y} 1\n" for i, (x, y) in enumerate(points)
    )
    segments = "3 1\n0 0 1 4\n1 1 2 5\n2 2 0 4\n"
    files = {"a.1.node": nodes, "a.1.ele": "1 6 1\n0 0 1 2 3 4 5 9 # a region"}
    files[f"a.1.{markers}"] = segments if markers == "edge" else f"0 2 0 1\n{segments}0\n"
    mesh = read(files)
    assert mesh.area == pytest.approx(0.5 + 0.4 / 3)
    assert sizes(mesh.regions) == {9: 1} and sizes(mesh.boundaries) == {4: 2, 5: 1}


@pytest.mark.parametrize("kind", ["flat", "second order", "quadrilaterals", "curved", "surface"])
def test_against_netgen(tmp_path, kind):
    ngsolve = pytest.importorskip("ngsolve")
    from netgen import occ

    if kind == "surface":
        shape = occ.Glue(occ.Sphere((0, 0, 0), 1).faces)
        shape.faces.name = "the skin"
    else:
        disc, plate = occ.Circle((0, 0), 0.5).Face(), occ.Circle((0.1, 0), 1.5).Face()
        disc.name, disc.edges.name, plate.name, plate.edges.name = (
            "core #1",
            "rim",
            "air gap",
            "wall",
        )
        shape = occ.Glue([plate - disc, disc])
    geometry = occ.OCCGeometry(shape, dim=2 + (kind == "surface"))
    made = geometry.GenerateMesh(maxh=0.8, quad_dominated=kind == "quadrilaterals")
    if kind in ("second order", "quadrilaterals"):
        made.SecondOrder()
    theirs = ngsolve.Mesh(made)
    if kind in ("curved", "surface"):
        theirs.Curve(5)
    made.Save(str(tmp_path / "a.vol.gz"))
    ours = bb.read_mesh(tmp_path / "a.vol.gz")
    u = bb.H1(ours, 1).interpolate(1) * (lambda x, y, z=0: np.exp(x + 2 * y + z))
    weight, over = ngsolve.exp(ngsolve.x + 2 * ngsolve.y + ngsolve.z), theirs.Materials
    if kind == "surface":
        over = theirs.Boundaries
    assert len(ours.regions) == 1 + (kind != "surface") and ours.curved == (kind != "flat")
    for name in ours.regions:
        expected = ngsolve.Integrate(weight, theirs, definedon=over(name), order=16)
        assert u.integral(region=name) == pytest.approx(
            expected, rel=1e-7 if kind != "quadrilaterals" else 1e-4
        )
    if kind in ("flat", "curved"):
        for name in "rim", "wall":
            expected = ngsolve.Integrate(
                weight, theirs, definedon=theirs.Boundaries(name), order=16
            )
            assert u.integral(boundary=name) == pytest.approx(expected, rel=1e-7)


def test_netgens_older_layout(read):
    text = (FILES / "netgen_current.vol").read_text()
    rows = np.array(re.search(r"(?s)edgesegmentsgi3\n8\n(.*?)#", text)[1].split()).reshape(8, 7)
    older = "".join(f"{int(e) + 1} 0 {a} {b} -1 -1 1 0 9 0 9 1\n" for a, b, *_, e in rows)
    text = re.sub(r"(?s)edgesegmentsgi3.*?#", f"edgesegmentsgi2\n8\n{older}#", text)
    mesh = read({"a.vol": re.sub(r"(?s)edgedescriptors.*?#", "#", text)})
    assert (mesh.points[mesh.boundaries["top"], 1] == 1).all() and len(mesh.boundaries) == 4


def test_what_dolfinx_wrote(tmp_path):
    mesh = bb.read_mesh(DATA / "dolfinx.xdmf")
    assert sizes(mesh.regions) == {7: 6} and sizes(mesh.boundaries) == {3: 3}
    assert mesh.areas[mesh.regions[7]].sum() == pytest.approx(1.25 * np.pi / 4, rel=3e-4)
    close(np.linalg.norm(mesh.points[mesh.boundaries[3]], axis=2), np.full((3, 2), 2))
    assert mesh.cell_data["u"].shape == (12,)
    with pytest.raises(bb.MeshError, match="needs the file 'dolfinx.h5'"):
        bb.read_mesh(shutil.copy(DATA / "dolfinx.xdmf", tmp_path))


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_xdmf_of_several_kinds_of_cells(tmp_path, storage):
    cells = [("line", [[0, 1]]), ("quad", [[0, 1, 4, 3]]), ("triangle", [[1, 2, 4]])]
    source = meshio.Mesh(SQUARE.points, cells, cell_data={"material": [[5], [1], [2]]})
    source.write(tmp_path / "a.xdmf", data_format=storage)
    mesh = bb.read_mesh(tmp_path / "a.xdmf")
    assert sizes(mesh.regions) == {1: 2, 2: 1} and sizes(mesh.boundaries) == {5: 1}


@pytest.mark.parametrize(
    "name, options",
    [("a.su2", {"ElementOrder": 1}), ("a.med", {}), ("a.inp", {"RecombineAll": 1})]
    + [("a.bdf", {"BdfFieldFormat": i, "SaveElementTagType": 2}) for i in range(3)]
    + [("a.msh", {"SaveParametric": 1, "MshFileVersion": 2.2, "Binary": i}) for i in range(2)],
)
def test_what_gmsh_exports(tmp_path, name, options):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], 5, "disc")
        gmsh.model.addPhysicalGroup(1, [1], 7, "rim")
        for option, value in ({"ElementOrder": 2} | options).items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / name))
    finally:
        gmsh.finalize()
    mesh = bb.read_mesh(tmp_path / name)
    assert mesh.area == pytest.approx(np.pi, rel=2e-2 if name == "a.su2" else 1e-4)
    assert len(mesh.boundaries[7 if name == "a.bdf" else "rim"]) == len(mesh.select_edges())
    assert (
        name == "a.su2" or len(mesh.regions[5 if name == "a.bdf" else "disc"]) == mesh.n_triangles
    )


@pytest.mark.parametrize(
    "name", ["a.msh", "a.vol", "a.inp", "a.vtu", "a.stl", "a.off", "a.xdmf", "a.su2"]
)
def test_a_signature_beats_an_extension(read, name):
    content = FORMATS[name](SQUARE.points, SQUARE.triangles)
    assert read({"a.obj": content}).area == read({"mesh.gz": gzip.compress(content)}).area == 1


@pytest.mark.filterwarnings("ignore:genfromtxt")
@pytest.mark.parametrize(
    "suffix", [".dat", ".avs", ".mdpa", ".post", ".wkt", ".xml", ".lb8.ugrid", ".hmf"]
)
def test_formats_left_to_meshio_never_hang_nor_lose_triangles(read, tmp_path, suffix):
    path = tmp_path / f"whole{suffix}"
    meshio.Mesh(in_space(SQUARE.points), [("triangle", SQUARE.triangles.astype(int))]).write(path)
    assert bb.read_mesh(path).area == 1
    whole = path.read_bytes()
    for end in range(1, len(whole), 1 + len(whole) // 150):
        try:
            assert read({f"a{suffix}": whole[:end]}).area == 1
        except bb.MeshError:
            continue


@pytest.mark.parametrize("name", ["a.inp", "freefem.msh", "a.vol", "a.su2", "a.xdmf", "small.bdf"])
def test_a_truncated_file_is_refused_or_noted(read, name):
    whole = FORMATS[name](SQUARE.points, SQUARE.triangles)
    for end in range(1, len(whole), 1 + len(whole) // 200):
        try:
            mesh = read({name: whole[:end]})
        except bb.MeshError:
            continue
        assert mesh.area == 1 or "truncated" in " ".join(mesh.repairs)


@pytest.mark.parametrize("binary", [False, True])
def test_vtk_arrays_that_hold_no_numbers(tmp_path, binary):
    import vtk

    bb.write_vtu(tmp_path / "a.vtu", bb.Mesh(SQUARE.points, SQUARE.triangles))
    (reader := vtk.vtkXMLUnstructuredGridReader()).SetFileName(str(tmp_path / "a.vtu"))
    reader.Update()
    arrays = vtk.vtkStringArray(), vtk.vtkBitArray(), vtk.vtkIntArray()
    for array, name, values in zip(
        arrays, ["label", "bit", "material"], [["", "x 1" * 30], [0, 1], [3, 4]], strict=True
    ):
        array.SetName(name)
        for value in values * 4:
            array.InsertNextValue(value)
        reader.GetOutput().GetCellData().AddArray(array)
    for name, writer in (
        ("b.vtk", vtk.vtkUnstructuredGridWriter()),
        ("b.vtu", vtk.vtkXMLUnstructuredGridWriter()),
    ):
        writer.SetInputData(reader.GetOutput())
        writer.SetFileName(str(tmp_path / name))
        writer.SetFileType(1 + binary) if name == "b.vtk" else writer.SetDataMode(2 * binary)
        writer.Write()
        mesh = bb.read_mesh(tmp_path / name)
        assert sizes(mesh.regions).items() >= {3: 4, 4: 4}.items() and "'label'" in " ".join(
            mesh.repairs
        )


def slit():
    """A square, cut from the middle of its left side to its centre."""
    mesh = bb.unit_square(4)
    doubled = np.flatnonzero((mesh.points[:, 1] == 0.5) & (mesh.points[:, 0] < 0.5))
    other = np.arange(mesh.n_vertices)
    other[doubled] = mesh.n_vertices + np.arange(2)
    is_above = mesh.points[mesh.triangles, 1].mean(axis=1, keepdims=True) > 0.5
    return bb.Mesh(
        np.vstack([mesh.points, mesh.points[doubled]]),
        np.where(is_above, other[mesh.triangles], mesh.triangles),
    )


@pytest.mark.parametrize(
    "make", [slit, lambda: bb.read_mesh(ROOT / "examples/cavity.msh"), lambda: bb.sphere(1)]
)
def test_our_fields_read_back_as_their_mesh(tmp_path, make):
    mesh = make()
    bb.write_vtu(tmp_path / "a.vtu", bb.H1(mesh, 4).interpolate(1))
    found = bb.read_mesh(tmp_path / "a.vtu")
    assert (found.n_vertices, found.n_edges) == (mesh.n_vertices, mesh.n_edges)
    close(spectrum(bb.H1(found, 2), 2), spectrum(bb.H1(mesh, 2), 2), 1e-3)
    assert bb.read_mesh(tmp_path / "a.vtu", weld=False).betti[0] == mesh.n_triangles


def test_a_slit_stays_open_and_is_noted(read, tmp_path):
    mesh = slit()
    bb.write_vtu(tmp_path / "own.vtu", mesh)
    files = [
        {name: FORMATS[name](mesh.points, mesh.triangles)} for name in ("a.msh", "a.vtk", "a.inp")
    ]
    for file in *files, {"b.vtu": (tmp_path / "own.vtu").read_bytes()}:
        assert read(file).n_vertices == 27 and "2 coincident points" in " ".join(read(file).repairs)
        assert read(file, weld=True).n_vertices == 25


def test_pieces_are_welded_in_vtk_but_not_in_our_meshes(read, tmp_path):
    parts = [without(halves(2), name) for name in ("west", "east")]
    texts = [FORMATS["a.vtu"](x.points, x.triangles).decode() for x in parts]
    both = texts[0].replace("</Piece>", "</Piece>" + re.search("(?s)<Piece.*</Piece>", texts[1])[0])
    pieces = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    index = f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>"
    for files in {"a.vtu": both}, {"a.pvtu": index, "0.vtu": texts[0], "1.vtu": texts[1]}:
        assert read(files).betti[0] == 1 and "welded 3" in read(files).repairs[0]
    bb.write_vtu(tmp_path / "own.vtu", read({"a.vtu": both}, weld=False))
    assert bb.read_mesh(tmp_path / "own.vtu").betti[0] == 2


@pytest.mark.parametrize(
    "shift, scale, overlaps", [(0.3, 0.1, True), (0.9, 1, True), (1.0, 1, False), (0, 1, True)]
)
def test_overlapping_pieces(read, shift, scale, overlaps):
    mesh = bb.unit_square(8)
    points = np.vstack([mesh.points, scale * mesh.points + [shift, shift % 1]])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        read({"a.msh": gmsh2(points, np.vstack([mesh.triangles, mesh.triangles + 81]))})
    assert ["overlap" in str(x.message) for x in said] == [True] * overlaps


def test_an_island_in_a_hole_is_no_overlap(read):
    mesh = without(
        bb.unit_square(7), lambda x, y: abs(np.maximum(abs(x - 0.5), abs(y - 0.5)) - 2 / 7) < 1 / 14
    )
    assert read({"a.msh": gmsh2(mesh.points, mesh.triangles)}).repairs == ()


def test_two_fans_around_one_point_are_still_found():
    """Both are closed, so the boundary alone does not touch the pinch."""
    points = np.vstack([SQUARE.points, 0.5 + 0.3 * (SQUARE.points - 0.5)])
    inner = np.where(SQUARE.triangles == 4, 4, SQUARE.triangles + 9)
    with pytest.raises(bb.MeshError, match="pinched at vertex 4"):
        bb.Mesh(points, np.vstack([SQUARE.triangles, inner]))


@settings(max_examples=400)
@given(
    st.lists(
        st.text("0123456789+-.eE,", min_size=1, max_size=5) | st.floats().map(repr),
        min_size=1,
        max_size=3,
    )
)
def test_the_fast_reader_of_floats_takes_only_what_is_right(words):
    values = decimals._floats(" \n".join(words).encode())
    assert values is None or values.tolist() == [float(x) for x in words]


def test_long_texts(read, monkeypatch):
    monkeypatch.setattr(decimals, "PIECE", 64)
    mesh = bb.torus(4)
    text = FORMATS["text4.msh"](mesh.points, mesh.triangles)
    assert decimals._floats(b"1 -2.5e-3\n.5").tolist() == [1, -0.0025, 0.5]
    assert (read({"a.msh": text}).points == mesh.points).all()
    for fault in b"1.2.3", b"1-2", b"1e", b"1,5", b"1e-2.5":
        with pytest.raises(bb.MeshError, match="is not a number"):
            read({"a.msh": text.replace(b"\n1.4 ", b"\n" + fault + b" ", 1)})


def test_the_stored_field_with_a_slit_opens():
    assert bb.read_mesh(DATA / "slit_field_v1.vtu").n_vertices == 27
