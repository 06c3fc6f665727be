"""The results of a sweep, and their files."""

import csv
import io
import json
import operator
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from bbgpu.core.atomic import atomic_write
from bbgpu.core.types import FilePath
from bbgpu.systems.system import Fields
from bbgpu_backends import SolveError

from .study import Outcome, Study

if TYPE_CHECKING:
    import xarray

FORMAT, VERSION = "bbgpu-sweep", 2
METHODS = ("", "direct", "reduced", "dense", "augmented")  # stored by position


class Sweep:
    """Outputs, errors, `ok` and `reasons` are on the host. `[i]` is a solution.

    Solutions are rebuilt when asked for. Outputs are NaN where there is no solution.
    """

    def __init__(
        self, n_samples: int, rtol: float, parameters: dict[str, np.ndarray], study: Study | None
    ) -> None:
        self.rtol, self.parameters, self.study = rtol, parameters, study
        self.outputs: dict[str, np.ndarray] = {
            name: np.full(n_samples, np.nan) for name in (study.names if study else [])
        }
        self.residuals = np.full(n_samples, np.nan)
        self.backward_errors = np.full(n_samples, np.nan)
        self.reasons: dict[int, str] = {}
        self.fallbacks: tuple[str, ...] = ()
        self._methods = np.zeros(n_samples, np.int8)
        self.signature = np.zeros(0, complex)

    @property
    def ok(self) -> np.ndarray:
        """Which samples have a backward error below `rtol`. `reasons` explains the others."""
        known = ~np.isnan(self.backward_errors)  # files of version 1 have only residuals
        return np.where(known, self.backward_errors, self.residuals) <= self.rtol

    @property
    def methods(self) -> np.ndarray:
        """How each sample was solved; empty where a checkpoint has not reached it."""
        return np.array(METHODS)[self._methods]

    def __len__(self) -> int:
        return len(self.residuals)

    def __iter__(self) -> Iterator[Fields]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int) -> Fields:
        sample = range(len(self))[operator.index(index)]
        if self.study is None:
            raise SolveError(
                "a file holds outputs but no fields; pass it as checkpoint= to the same sweep"
            )
        if self._methods[sample] and np.isnan(self.residuals[sample]):
            raise SolveError(f"sample {sample} has no solution: {self.reasons[sample]}")
        return self.study.solution(sample, METHODS[self._methods[sample]])

    def __repr__(self) -> str:
        worst = f", largest residual {self.residuals[self.ok].max():.1e}" if self.ok.any() else ""
        counts = f"{self.ok.sum()} of {len(self)} samples ok"
        return f"<Sweep: {counts}{worst}, outputs {list(self.outputs)}>"

    def pending(self) -> np.ndarray:
        """Of the samples that version 1 judged by residual, only direct ones that passed stay."""
        by_residual = np.isnan(self.backward_errors) & ~np.isnan(self.residuals)
        return np.flatnonzero(
            (self._methods == 0) | (by_residual & ~(self.ok & (self.methods == "direct")))
        )

    def record(self, outcome: Outcome) -> None:
        samples = outcome.samples
        for name, values in outcome.outputs.items():
            column = self.outputs.get(name, np.full(len(self), np.nan))
            self.outputs[name] = column.astype(np.result_type(column, values), copy=False)
            self.outputs[name][samples] = values
        self.residuals[samples] = outcome.residuals
        self.backward_errors[samples] = outcome.backward_errors
        for sample in self.reasons.keys() & samples.tolist() if self.reasons else ():
            del self.reasons[sample]
        for sample in samples[~(outcome.backward_errors <= self.rtol)].tolist():
            self.reasons[sample] = (
                outcome.reason
                or f"its backward error of {self.backward_errors[sample]:.1e} is above rtol"
            )
        self.fallbacks = tuple(dict.fromkeys(self.fallbacks + outcome.fallbacks))
        self._methods[samples] = METHODS.index(outcome.method)  # last: this marks them done

    def save(self, path: FilePath) -> None:
        """Write everything but the fields, atomically. `load_sweep` reads it back."""
        header = {
            "format": FORMAT,
            "version": VERSION,
            "rtol": self.rtol,
            "outputs": list(self.outputs),
            "parameters": list(self.parameters),
            "reasons": self.reasons,
            "fallbacks": self.fallbacks,
        }
        arrays: dict[str, Any] = {
            "residuals": self.residuals,
            "backward_errors": self.backward_errors,
            "methods": self._methods,
            "signature": self.signature,
        }
        arrays |= {f"output_{i}": values for i, values in enumerate(self.outputs.values())}
        arrays |= {f"parameter_{i}": values for i, values in enumerate(self.parameters.values())}
        with atomic_write(path) as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset along "sample", with the parameters as coordinates."""
        import xarray

        columns = self._columns()
        return xarray.Dataset(
            {name: ("sample", values) for name, values in columns if name not in self.parameters},
            {name: ("sample", values) for name, values in self.parameters.items()},
            {"rtol": self.rtol},
        )

    def to_csv(self, path: FilePath) -> None:
        """One row for each sample. A complex column becomes two."""
        columns: list[tuple[str, np.ndarray]] = [("sample", np.arange(len(self)))]
        for name, values in self._columns():
            split = (
                [(f"{name}.real", values.real), (f"{name}.imag", values.imag)]
                if np.iscomplexobj(values)
                else None
            )
            columns += split or [(name, values)]
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(_as_text(name) for name, _ in columns)
        writer.writerows(
            map(_as_text, row)
            for row in zip(*(values.tolist() for _, values in columns), strict=True)
        )
        with atomic_write(path) as file:
            file.write(text.getvalue().encode())

    def _columns(self) -> list[tuple[str, np.ndarray]]:
        reasons = np.array([self.reasons.get(i, "") for i in range(len(self))])
        columns = list(self.parameters.items())
        for name, values in [
            *self.outputs.items(),
            ("residual", self.residuals),
            ("ok", self.ok),
            ("reason", reasons),
            ("backward_error", self.backward_errors),
        ]:
            while name == "sample" or name in dict(columns):
                name += "_"
            columns.append((name, values))
        return columns


def _as_text(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r")
    ):
        return "'" + value
    return value


def load_sweep(path: FilePath) -> Sweep:
    """Read a saved sweep or a checkpoint. Nothing in the file is ever unpickled or run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Sweep
        With its outputs and errors, but no fields.

    Raises
    ------
    ValueError
        If the file is not a sweep, or is from a later release.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 1)
    >>> f = bb.load(V, 1)
    >>> bb.sweep([1, 2] * bb.mass(V), f, outputs={"mean": f}).save("run.npz")
    >>> bb.load_sweep("run.npz").outputs["mean"].round(6).tolist()
    [1.0, 0.5]
    """
    with open(path, "rb") as stream:
        try:
            return _read(np.load(stream, allow_pickle=False))
        except Exception as error:  # zipfile, zlib and json each have their own
            raise ValueError(f"{os.fspath(path)} is not a readable bbgpu sweep: {error}") from None


def _read(file: np.lib.npyio.NpzFile) -> Sweep:
    header = json.loads(file["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, VERSION + 1):
        raise ValueError(f"it has format version {header['version']}; upgrade bbgpu to read it")
    parameters = {name: file[f"parameter_{i}"] for i, name in enumerate(header["parameters"])}
    result = Sweep(len(file["residuals"]), header["rtol"], parameters, None)
    result.outputs = {name: file[f"output_{i}"] for i, name in enumerate(header["outputs"])}
    result.residuals, result._methods, result.signature = (
        file[name] for name in ("residuals", "methods", "signature")
    )
    if header["version"] > 1:
        result.backward_errors = file["backward_errors"]
    result.reasons = {int(sample): reason for sample, reason in header["reasons"].items()}
    result.fallbacks = tuple(header["fallbacks"])
    if any(
        values.shape != (len(result),)
        for values in (
            result._methods,
            result.backward_errors,
            *result.outputs.values(),
            *parameters.values(),
        )
    ):
        raise ValueError("its columns have different lengths")
    return result
