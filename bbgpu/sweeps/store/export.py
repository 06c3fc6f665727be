"""A sweep's table for other programs."""

import csv
import io
from typing import TYPE_CHECKING

import numpy as np

from bbgpu.core.atomic import atomic_write
from bbgpu.core.types import FilePath

from .table import Table

if TYPE_CHECKING:
    import xarray


def _columns(table: Table) -> dict[str, tuple[str, np.ndarray]]:
    """Map distinct names to each column's own name and its values."""
    reasons = np.array([table.reasons.get(i, "") for i in range(len(table))])
    columns = {name: (name, values) for name, values in table.labels.parameters.items()}
    for own, values in [
        *((name, column.array) for name, column in table.columns.items()),
        ("residual", table.residuals),
        ("ok", table.ok),
        ("reason", reasons),
        ("backward_error", table.backward_errors),
    ]:
        name = own
        while name == "sample" or name in columns:
            name += "_"
        columns[name] = own, values
    return columns


def to_xarray(table: Table) -> "xarray.Dataset":
    import xarray

    labels = table.labels
    variables = {}
    leading = {name: len(x) for name, x in labels.axes.items()} or {"sample": len(table)}
    for name, (own, values) in _columns(table).items():
        more = labels.dimensions.get(own) or [f"{name}_{i}" for i in range(values.ndim - 1)]
        shaped = values.reshape(*leading.values(), *values.shape[1:])
        variables[name] = [*leading, *more][: shaped.ndim], shaped
    coordinates = {name: variables.pop(name) for name in labels.parameters}
    coordinates |= {name: ([name], values) for name, values in labels.axes.items()}
    return xarray.Dataset(variables, coordinates, {"rtol": table.rtol})


def to_csv(table: Table, path: FilePath) -> None:
    """Write a row for each sample, with a column for each real number."""
    names = ["sample"]
    arrays = [np.arange(len(table))]
    for name, (_, values) in _columns(table).items():
        entries = [
            name + str(list(i)).replace(" ", "") * bool(i) for i in np.ndindex(values.shape[1:])
        ]
        parts = [".real", ".imag"] if np.iscomplexobj(values) else [""]
        names += [entry + part for entry in entries for part in parts]
        arrays.append(values)
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
        writer = csv.writer(text)
        writer.writerow(_distinct([str(_as_text(name)) for name in names]))
        for row in zip(*arrays, strict=True):
            writer.writerow(_as_text(x) for values in row for x in _entries(values))
        text.detach()


def _distinct(names: list[str]) -> list[str]:
    """Add underscores to each name that an earlier column has."""
    every = set(names)
    taken: dict[str, None] = {}
    for given in names:
        name = given
        while name in taken or (name != given and name in every):
            name += "_"
        taken[name] = None
    return list(taken)


def _entries(values: np.ndarray) -> list:
    flat = np.ravel(values)
    return (flat.astype(complex).view(float) if np.iscomplexobj(flat) else flat).tolist()


def _as_text(value: object) -> object:
    """Quote text that starts like a formula, which a spreadsheet would run."""
    if isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r")
    ):
        return "'" + value
    return value
