"""The results of a sweep, and their files."""

import csv
import io
import json
import operator
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from bbgpu.atomic import atomic_write
from bbgpu_backends import Array, SolveError

from .jobs import Job, Outcome

FORMAT, VERSION = "bbgpu-sweep", 1
METHODS = ("", "direct", "reduced", "dense")  # stored by position


class Sweep:
    """`outputs`, `residuals`, `ok` and `reasons` are on the host. `[i]` is a solution.

    Solutions are rebuilt when asked for. Outputs are NaN where there is no solution.
    """

    def __init__(
        self, n_samples: int, rtol: float, parameters: dict[str, Array], job: Job | None
    ) -> None:
        self.rtol, self.parameters, self._job = rtol, parameters, job
        self.outputs: dict[str, Array] = {
            name: np.full(n_samples, np.nan) for name in (job.names if job else [])
        }
        self.residuals = np.full(n_samples, np.nan)
        self.reasons: dict[int, str] = {}
        self.fallbacks: tuple[str, ...] = ()
        self._methods = np.zeros(n_samples, np.int8)
        self._signature = np.zeros(0, complex)

    @property
    def ok(self) -> Array:
        """Which samples were solved to `rtol`. `reasons` explains the others."""
        return self.residuals <= self.rtol

    @property
    def methods(self) -> Array:
        """How each sample was solved; empty where a checkpoint has not reached it."""
        return np.array(METHODS)[self._methods]

    def __len__(self) -> int:
        return len(self.residuals)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int) -> Any:
        sample = range(len(self))[operator.index(index)]
        if self._job is None:
            raise SolveError(
                "a file holds outputs but no fields; pass it as checkpoint= to the same sweep"
            )
        if self._methods[sample] and np.isnan(self.residuals[sample]):
            raise SolveError(f"sample {sample} has no solution: {self.reasons[sample]}")
        return self._job.solution(sample)

    def __repr__(self) -> str:
        worst = f", largest residual {self.residuals[self.ok].max():.1e}" if self.ok.any() else ""
        counts = f"{self.ok.sum()} of {len(self)} samples ok"
        return f"<Sweep: {counts}{worst}, outputs {list(self.outputs)}>"

    def _record(self, outcome: Outcome) -> None:
        samples = outcome.samples
        for name, values in outcome.outputs.items():
            column = self.outputs.get(name, np.full(len(self), np.nan))
            self.outputs[name] = column.astype(np.result_type(column, values), copy=False)
            self.outputs[name][samples] = values
        self.residuals[samples] = outcome.residuals
        for sample in samples[~(outcome.residuals <= self.rtol)].tolist():
            self.reasons[sample] = (
                outcome.reason
                or f"rounding leaves a residual of {self.residuals[sample]:.1e}, above rtol"
            )
        self.fallbacks = tuple(dict.fromkeys(self.fallbacks + outcome.fallbacks))
        self._methods[samples] = METHODS.index(outcome.method)  # last: this marks them done

    def save(self, path: str | os.PathLike) -> None:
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
            "methods": self._methods,
            "signature": self._signature,
        }
        arrays |= {f"output_{i}": values for i, values in enumerate(self.outputs.values())}
        arrays |= {f"parameter_{i}": values for i, values in enumerate(self.parameters.values())}
        with atomic_write(path) as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    def to_xarray(self) -> Any:
        """A Dataset along "sample", with the parameters as coordinates."""
        import xarray

        columns = self._columns()
        return xarray.Dataset(
            {name: ("sample", values) for name, values in columns if name not in self.parameters},
            {name: ("sample", values) for name, values in self.parameters.items()},
            {"rtol": self.rtol},
        )

    def to_csv(self, path: str | os.PathLike) -> None:
        """One row for each sample. A complex column becomes two."""
        columns: list[tuple[str, Array]] = [("sample", np.arange(len(self)))]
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

    def _columns(self) -> list[tuple[str, Array]]:
        reasons = np.array([self.reasons.get(i, "") for i in range(len(self))])
        columns = list(self.parameters.items())
        for name, values in [
            *self.outputs.items(),
            ("residual", self.residuals),
            ("ok", self.ok),
            ("reason", reasons),
        ]:
            while name == "sample" or name in dict(columns):
                name += "_"
            columns.append((name, values))
        return columns


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r")
    )
    return "'" + value if risky else value


def load_sweep(path: str | os.PathLike) -> Sweep:
    """Read a saved sweep or a checkpoint. Nothing in the file is ever unpickled or run."""
    with open(path, "rb") as stream:
        try:
            return _read(np.load(stream, allow_pickle=False))
        except Exception as error:  # zipfile, zlib and json each have their own
            raise ValueError(f"{os.fspath(path)} is not a readable bbgpu sweep: {error}") from None


def _read(file: Any) -> Sweep:
    header = json.loads(file["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] != VERSION:
        raise ValueError(f"it has format version {header['version']}; upgrade bbgpu to read it")
    parameters = {name: file[f"parameter_{i}"] for i, name in enumerate(header["parameters"])}
    result = Sweep(len(file["residuals"]), header["rtol"], parameters, None)
    result.outputs = {name: file[f"output_{i}"] for i, name in enumerate(header["outputs"])}
    result.residuals, result._methods, result._signature = (
        file[name] for name in ("residuals", "methods", "signature")
    )
    result.reasons = {int(sample): reason for sample, reason in header["reasons"].items()}
    result.fallbacks = tuple(header["fallbacks"])
    if any(
        values.shape != (len(result),)
        for values in (result._methods, *result.outputs.values(), *parameters.values())
    ):
        raise ValueError("its columns have different lengths")
    return result
