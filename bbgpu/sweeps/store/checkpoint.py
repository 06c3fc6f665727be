"""A table that is saved as it fills, and that only the same study may resume."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from bbgpu.core.atomic import remove_abandoned
from bbgpu.core.types import FilePath
from bbgpu_backends import warn

from .. import fingerprint
from ..errors import result_or_error
from ..study import Outcome, Study
from .closures import fingerprints
from .files import files_beside, read_table, write_table
from .table import Table

# A checkpoint is written once the work since the last took this many saves' time.
WORK_PER_SAVE = 10
LONGEST_WAIT = 2.0
# An output that is solved again must agree to so many times rtol.
SAME_OUTPUT = 1e4


class Checkpoint:
    """Opens, verifies and saves the table of a study at a path."""

    def __init__(self, path: FilePath, study: Study) -> None:
        self.path = path
        self.study = study
        self.next_save = 0.0
        self.has_failed = False
        self.has_watched = False
        self.needed: set[str | None] = set()  # the side files to which the stored table refers

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"the checkpoint {os.fspath(self.path)} belongs to another problem: {cause}. It was "
            f"left as it is: remove it, or choose another path"
        )

    def opened(
        self, fresh: Table, solve: Callable[[np.ndarray, Table], Iterator[Outcome]]
    ) -> Table:
        """Return the stored table if it belongs to this study, or the fresh one if there is no
        file.
        """
        study = self.study
        settings = (self.study.n_samples, fresh.rtol, self.study.names)
        fresh.signature = np.concatenate([fingerprint.of_text(settings), study.signature()])
        fresh.functions = fingerprints(study.functions())
        if not os.path.exists(self.path):
            write_table(fresh, self.path)  # a path that cannot be written should fail now
            fresh.stem = os.path.realpath(self.path)
            return fresh
        remove_abandoned(Path(os.path.realpath(self.path)))
        stored, version = read_table(self.path)
        self.needed = {column.path for column in stored.columns.values()}
        if version == 1:
            self._require_first(stored, fresh, settings)
        elif not fingerprint.agree(fresh.signature, stored.signature):
            raise self._refusal("its forms, mesh, conditions, outputs or rtol are not these")
        changed = [path for path, x in stored.functions.items() if fresh.functions.get(path) != x]
        if fresh.functions or stored.functions:
            self._audit(stored, changed, solve)
        stored.signature = fresh.signature
        stored.functions = fresh.functions
        stored.labels = fresh.labels if fresh.labels.parameters else stored.labels
        stored.stem = os.path.realpath(self.path)
        return stored

    def _require_first(self, stored: Table, fresh: Table, settings: tuple) -> None:
        own = self.study.first_signature()
        first = [fingerprint.first_of_values(x) for x in settings]
        if own is None or not fingerprint.agree(np.concatenate([*first, own]), stored.signature):
            raise self._refusal("its forms, mesh, conditions, outputs or rtol are not these")
        for name, old in stored.labels.parameters.items():
            new = fresh.labels.parameters.get(name, old)
            is_text = "U" in (old.dtype.kind, new.dtype.kind)
            if not (np.array_equal(old, new) if is_text else np.allclose(old, new, 1e-14, 0, True)):
                raise self._refusal(f"its parameter {name!r} has other values")

    def _audit(
        self,
        stored: Table,
        changed: list[str],
        solve: Callable[[np.ndarray, Table], Iterator[Outcome]],
    ) -> None:
        """Solve two finished samples again; and all of them, if a function or its data changed."""
        finished = np.setdiff1d(np.arange(len(stored)), stored.pending())
        ends = np.unique(finished[[0, -1]]) if len(finished) else finished
        for sample in ends.tolist():
            self._require_same(stored, self._rechecked(stored, sample, 0.0))
        if changed and len(finished) > len(ends):
            warn(
                f"{changed[0]} has changed since {os.fspath(self.path)} was written, so its "
                f"{len(finished)} finished samples are solved again, and compared"
            )
            again = Table(len(stored), stored.rtol, stored.labels, self.study.names)
            for outcome in solve(finished, again):
                self._require_same(stored, outcome)
                again.record(outcome)
            vars(stored).update(vars(again))

    def _rechecked(self, stored: Table, sample: int, noise_level: float) -> Outcome:
        outcome = result_or_error(lambda: self.study.rechecked(sample, stored.known(), noise_level))
        return Outcome.failure(sample, outcome) if isinstance(outcome, Exception) else outcome

    def _require_same(self, stored: Table, outcome: Outcome) -> None:
        """Refuse the checkpoint unless samples that were solved again agree with the
        stored ones.
        """
        samples = outcome.samples
        if outcome.error is not None:
            raise self._refusal(f"sample {samples[0]} now fails, with {outcome.reason}")
        if "digest" in outcome.notes and "digest" in stored.notes:
            for sample, digest in zip(samples, outcome.notes["digest"], strict=True):
                if not fingerprint.agree(
                    digest, stored.notes["digest"].array[sample], unknown=True
                ):
                    raise self._refusal(f"sample {sample} is built differently")
        for name, new in outcome.outputs.items():
            old = stored.columns[name].array[samples] if name in stored.columns else new[:0]
            if old.shape != new.shape or (np.isnan(old) != np.isnan(new)).any():
                raise self._refusal(f"output {name!r} has another shape in sample {samples[0]}")
            gaps = _peaks(old - new)
            for i in np.flatnonzero(gaps > SAME_OUTPUT * stored.rtol * _peaks(old)):
                # An output that is zero in theory may differ by as much as noise moves it.
                noisy = self._rechecked(stored, int(samples[i]), 10 * stored.rtol).outputs.get(name)
                if noisy is None or gaps[i] > 10 * _peaks(noisy - new[i])[0]:
                    raise self._refusal(f"output {name!r} has other values in sample {samples[i]}")

    def offer(self, table: Table) -> None:
        """Save, if it is time."""
        start = time.monotonic()
        if start >= self.next_save:
            self.save(table, is_last=False)
            took = time.monotonic() - start
            self.next_save = start + max(min(WORK_PER_SAVE * took, LONGEST_WAIT), 3 * took)

    def save(self, table: Table, is_last: bool, is_finished: bool = False) -> None:
        """Write the table, or warn if that fails.

        Side files that are no longer needed are removed either way.
        """
        if is_last or not self.has_watched:
            # What the run itself changes, such as a counter or a cache, is not part of the problem.
            now = fingerprints(self.study.functions())
            self.has_watched = True
            table.functions = {k: x for k, x in table.functions.items() if now.get(k) == x}
        try:
            write_table(table, self.path, whole=is_finished)
        except OSError as error:
            if is_finished and any(column.path for column in table.columns.values()):
                return self.save(table, is_last)  # there may be no room for a second copy
            if not self.has_failed or is_last:
                going_on = "" if is_last else "; the sweep goes on"
                warn(f"the checkpoint {os.fspath(self.path)} was not written ({error}){going_on}")
            self.has_failed = True
        else:
            self.needed = {None if is_finished else x.path for x in table.columns.values()}
        with contextlib.suppress(OSError):  # its folder may be gone
            self._remove_side_files(table, is_last)

    def _remove_side_files(self, table: Table, is_last: bool) -> None:
        """Remove those that neither the stored table refers to, nor a run that goes on."""
        names = {column.path: name for name, column in table.columns.items()}
        for path in set(files_beside(self.path)) - self.needed:
            if is_last or path not in names:
                with contextlib.suppress(OSError):  # another result may still map it
                    _remove(path, table, names.get(path))


def _remove(path: str, table: Table, name: str | None) -> None:
    """Remove a side file, which the column `name` may still map."""
    if name is not None:
        table.columns[name].path = None
    try:
        os.unlink(path)
    except PermissionError:  # Windows keeps a file that is mapped
        if name is not None:
            table.columns[name] = table.columns[name].copied(None)
            os.unlink(path)


def _peaks(rows: np.ndarray) -> np.ndarray:
    return abs(np.nan_to_num(rows)).reshape(len(rows), -1).max(axis=1)
