"""The file of a sweep: a NumPy `.npz` that holds no pickle."""

import json
import os
import re
import struct
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from bbgpu.core.atomic import atomic_write
from bbgpu.core.types import FilePath

from ..study import METHODS
from .columns import IN_MEMORY, Column
from .table import Labels, Table

FORMAT = "bbgpu-sweep"
VERSION = 2
# What a damaged archive, array or header makes zipfile, zlib, NumPy and json raise.
DAMAGE = (
    ValueError, LookupError, TypeError, AttributeError, OSError, EOFError, RuntimeError,
    OverflowError, MemoryError, SyntaxError, tokenize.TokenError, struct.error, zipfile.BadZipFile,
    zlib.error,
)  # fmt: skip


def write_table(table: Table, path: FilePath, whole: bool = True) -> None:
    """Write a table atomically. Unless `whole`, outputs that have a file beside it stay there."""
    labels = table.labels
    beside = {name: x for name, x in table.columns.items() if x.path and not whole}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "rtol": table.rtol,
        "outputs": list(table.columns),
        "parameters": list(labels.parameters),
        "axes": {name: len(values) for name, values in labels.axes.items()},
        "dimensions": labels.dimensions,
        "notes": list(table.notes),
        "beside": {
            name: [x.array.shape, x.array.dtype.name, x.token] for name, x in beside.items()
        },
        "reasons": table.reasons,
        "fallbacks": table.fallbacks,
        "functions": table.functions,
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "residuals": table.residuals,
        "backward_errors": table.backward_errors,
        "methods": table.codes,
        "signature": table.signature,
        **{f"parameter_{i}": values for i, values in enumerate(labels.parameters.values())},
    }
    columns = {f"note_{i}": x for i, x in enumerate(table.notes.values())}
    for i, (name, column) in enumerate(table.columns.items()):
        if name not in beside:
            columns[f"output_{i}"] = column
        elif column.file and column.file.writable():
            os.fsync(column.file.fileno())
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, column in ({k: Column(x) for k, x in arrays.items()} | columns).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, column)


def _write_array(member: IO[bytes], column: Column) -> None:
    if column.file is None:
        return np.lib.format.write_array(member, column.array, allow_pickle=False)
    np.lib.format.write_array_header_1_0(
        member, np.lib.format.header_data_from_array_1_0(column.array)
    )
    for _, rows in column.blocks():
        member.write(rows.tobytes())


def files_beside(path: FilePath) -> list[str]:
    """The files that a checkpoint at this path may have made for large outputs."""
    folder, name = os.path.split(os.path.realpath(path))
    pattern = re.compile(re.escape(name) + r"\.\d+\.(float64|complex128)")
    return [os.path.join(folder, x) for x in os.listdir(folder) if pattern.fullmatch(x)]


class _Arrays(np.lib.npyio.NpzFile):
    """An `.npz` whose error for an array of objects does not advise to unpickle it, as NumPy's
    does.
    """

    def __getitem__(self, name: str) -> np.ndarray:
        try:
            return super().__getitem__(name)
        except ValueError:
            raise ValueError(f"its entry {name!r} is no whole array of numbers or text") from None


def read_table(path: FilePath) -> tuple[Table, int]:
    """Read a table, and give its format version too."""
    with open(path, "rb") as stream:
        try:
            if not zipfile.is_zipfile(stream):
                raise ValueError("it is no .npz file, or is cut short")
            stream.seek(0)
            return _read(_Arrays(stream, allow_pickle=False), os.path.realpath(path))
        except DAMAGE as error:
            raise ValueError(f"{os.fspath(path)} is not a readable bbgpu sweep: {error}") from None


def _read(file: np.lib.npyio.NpzFile, path: str) -> tuple[Table, int]:
    """Build a table from an archive of any format version, checking that its parts fit."""
    if "header" not in file:
        raise ValueError("it holds other arrays")
    header: dict[str, Any] = json.loads(file["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, VERSION + 1):
        raise ValueError(f"it has format version {header['version']}; upgrade bbgpu to read it")
    parameters = {name: file[f"parameter_{i}"] for i, name in enumerate(header["parameters"])}
    sizes = header.get("axes", {})
    axes = {
        name: np.moveaxis(parameters[name].reshape(*sizes.values()), i, 0).reshape(size, -1)[:, 0]
        for i, (name, size) in enumerate(sizes.items())
    }
    labels = Labels(parameters, axes, header.get("dimensions", {}))
    table = Table(len(file["residuals"]), header["rtol"], labels, [])
    table.residuals, table.codes, table.signature = (
        file[name] for name in ("residuals", "methods", "signature")
    )
    if header["version"] > 1:
        table.backward_errors = file["backward_errors"]
        table.functions = header["functions"]
        table.notes = {name: Column(file[f"note_{i}"]) for i, name in enumerate(header["notes"])}
    for i, name in enumerate(header["outputs"]):
        if name in header.get("beside", {}):
            shape, kind, token = header["beside"][name]
            dtype = np.dtype({"float64": float, "complex128": complex}[kind])
            table.columns[name] = Column.beside(f"{path}.{i}.{kind}", tuple(shape), dtype, token)
        else:
            table.columns[name] = _column(file, f"output_{i}", path)
    table.reasons = {int(sample): reason for sample, reason in header["reasons"].items()}
    table.fallbacks = tuple(header["fallbacks"])
    columns = [x.array for x in (*table.columns.values(), *table.notes.values())]
    flat = [table.residuals, table.codes, table.backward_errors, *parameters.values()]
    if any(x.shape != (len(table),) for x in flat) or any(len(x) != len(table) for x in columns):
        raise ValueError("its columns have different lengths")
    if not np.isin(table.codes, range(len(METHODS))).all():
        raise ValueError("it names an unknown method")
    return table, header["version"]


def _column(file: np.lib.npyio.NpzFile, name: str, path: str) -> Column:
    """Read one column. A large one is mapped, and is never held in memory."""
    assert file.zip is not None
    entry = file.zip.getinfo(f"{name}.npy")
    if entry.file_size <= 2 * IN_MEMORY or entry.compress_type != zipfile.ZIP_STORED:
        return Column(file[name])
    stream = open(path, "rb")  # noqa: SIM115
    column = Column(np.zeros(0), stream)  # which closes it
    stream.seek(entry.header_offset + 26)
    stream.seek(sum(struct.unpack("<2H", stream.read(4))), os.SEEK_CUR)
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if by_column or dtype.kind not in "fc" or len(shape) == 1:
        return Column(file[name])
    column.array = np.memmap(stream, dtype, "r", stream.tell(), shape)
    return column.detached()
