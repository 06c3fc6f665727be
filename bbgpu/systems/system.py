"""What the user asked for: a block form, its loads and its conditions, checked and in order."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from bbgpu.calculus.coefficients import as_number
from bbgpu.constraints.storage import Coefficients
from bbgpu.core.batch import Chunk
from bbgpu.core.checks import batch_length
from bbgpu.core.spill import SPILLED
from bbgpu.forms import Form, Load
from bbgpu.spaces import Conditions, Constraints, Field, Report, SpaceData
from bbgpu.spaces.conditions import as_conditions, conditions_batch
from bbgpu.spaces.data import contrasted, require_one_mesh
from bbgpu_backends import Array

from .parts import BlockMatrices, LocalVectors

NestedForms: TypeAlias = Sequence[Sequence[Form | int | None]]
"""The forms of a mixed problem: row i has test space i, and column j trial space j."""

Forms: TypeAlias = Form | NestedForms
Loads: TypeAlias = Load | int | Sequence[Load | int | None] | None
"""A load, or for a mixed problem one for each unknown. None and 0 are no load."""

Fields: TypeAlias = Field | tuple[Field, ...]


def _is_given(entry: object) -> bool:
    return entry is not None and as_number(entry) != 0


class BlockForm:
    """The forms of a problem by (test, trial) unknown, and the space of each unknown."""

    def __init__(self, a: Forms, spaces: list[SpaceData] | None = None) -> None:
        self.mixed = not isinstance(a, Form)
        rows = [[a]] if isinstance(a, Form) else a
        if (
            not isinstance(rows, list | tuple)
            or not rows
            or not all(isinstance(row, list | tuple) and len(row) == len(rows) for row in rows)
        ):
            raise TypeError("expected a form, or a square nested list of forms and None")
        self.forms: dict[tuple[int, int], Form] = {
            (i, j): form
            for i, row in enumerate(rows)
            for j, form in enumerate(row)
            if _is_given(form)
        }
        found = dict(enumerate(spaces or []))
        for (i, j), form in self.forms.items():
            if not isinstance(form, Form):
                raise TypeError(f"entry [{i}][{j}] is a {type(form).__name__}, not a form")
            for slot, space, role in ((i, form.test, "test"), (j, form.trial, "trial")):
                require_one_mesh(next(iter(found.values()), space), space)
                if found.setdefault(slot, space) != space:
                    unknown, given = contrasted(found[slot], space)
                    entry = f"entry [{i}][{j}]" if self.mixed else "a form"
                    raise ValueError(
                        f"unknown {slot} is in {unknown}, but the {role} space of {entry} is "
                        f"{given}; the order of arguments is form(trial, test)"
                    )
        if len(found) != len(rows):
            raise ValueError("every unknown needs a form, and all grids the same unknowns")
        self.spaces = [found[slot] for slot in range(len(rows))]
        self.backend = self.spaces[0].backend
        if any(space.dtype != np.float64 for space in self.spaces):
            raise ValueError(
                "float32 is for assembly only: its rounding can hide a singular matrix"
            )
        self.batch = batch_length(form.batch for form in self.forms.values())
        self.symmetric = all(self._mirrors(i, j) for i, j in self.forms)

    def _mirrors(self, i: int, j: int) -> bool:
        form = self.forms[i, j]
        other = self.forms.get((j, i))
        if i == j:
            return all(term.symmetric for _, term in form.terms)
        return (
            other is not None
            and len(other.terms) == len(form.terms)
            and all(
                np.array_equal(w, v) and (a.mirror is b or b.mirror is a)
                for (w, a), (v, b) in zip(form.terms, other.terms, strict=True)
            )
        )

    @property
    def is_affine(self) -> bool:
        return all(form.is_affine for form in self.forms.values())

    @property
    def is_complex(self) -> bool:
        return any(form.is_complex for form in self.forms.values())

    def sample(self, index: int) -> "BlockForm":
        other = copy.copy(self)
        other.forms = {place: form.sample(index) for place, form in self.forms.items()}
        other.spaces = [space.sample(index) for space in self.spaces]
        other.batch = None
        return other

    def parts(self, samples: int | Chunk = 0) -> BlockMatrices:
        if isinstance(samples, Chunk):
            return {place: form.elements(samples) for place, form in self.forms.items()}
        return {place: form.sample(samples).elements() for place, form in self.forms.items()}

    def _by_unknown(self, given: object, what: str) -> list:
        n = len(self.spaces)
        if not self.mixed or not _is_given(given):
            return [given] * n
        if not (isinstance(given, list | tuple) and len(given) == n):
            raise ValueError(f"{what} must be a list with an entry for each of the {n} unknowns")
        return list(given)

    def conditions(self, bc: Conditions) -> list[Conditions]:
        return self._by_unknown(bc, "bc")

    def constraints(self, bc: Conditions) -> list[Constraints]:
        return list(map(Constraints, self.spaces, self.conditions(bc)))

    def loads(self, f: Loads, what: str = "load") -> dict[int, Load]:
        """The loads that are not zero, by unknown. One on a larger space holds on a subspace."""
        loads = {i: x for i, x in enumerate(self._by_unknown(f, f"the {what}")) if _is_given(x)}
        for i, load in loads.items():
            if not isinstance(load, Load):
                raise TypeError(f"the {what} must come from load(), not be a {type(load).__name__}")
            require_one_mesh(self.spaces[i], load.space)
            if not self.spaces[i].lies_in(load.space):
                form_space, load_space = contrasted(self.spaces[i], load.space)
                raise ValueError(f"the form is on {form_space}, but the {what} on {load_space}")
        return loads

    def _with_spill(self, report: Report | None) -> Report | None:
        if report and any(V.has_spilled for V in self.spaces):
            return replace(report, fallbacks=(SPILLED, *report.fallbacks))
        return report

    def conforming_fields(self, columns: list[Array], batch: int | None, report: Report) -> Fields:
        """Make fields, or batches of them, from the conforming coefficients of each unknown."""
        own = self._with_spill(report)
        pairs = zip(self.spaces, columns, strict=True)
        fields = tuple(Field.of(V, Coefficients(x), batch, own) for V, x in pairs)
        return fields if self.mixed else fields[0]

    def fields(self, local: LocalVectors, report: Report | None, sample: int = 0) -> Fields:
        report = self._with_spill(report)
        fields = tuple(
            Field(V.sample(sample), local[i][:, :, 0], report) for i, V in enumerate(self.spaces)
        )
        return fields if self.mixed else fields[0]


class System:
    """Forms, loads and conditions, for one sample or for a batch."""

    def __init__(
        self, block_form: BlockForm, loads: dict[int, Load], conditions: list[Conditions]
    ) -> None:
        self.block_form = block_form
        self.spaces = block_form.spaces
        self.backend = block_form.backend
        self.loads = loads
        self.mesh = block_form.spaces[0].mesh
        self.conditions = [as_conditions(bc) for bc in conditions]
        every = [condition for bc in self.conditions for condition in bc]
        lengths = [load.batch for load in loads.values()] + [conditions_batch(every)]
        self.batch = batch_length([block_form.batch, self.mesh.batch, *lengths])
        for condition in every if self.mesh.batch else ():
            for place in condition.places():
                self.mesh.select_edges(place)  # which must be the same edges in all samples
        # Whether the boundary values, or even the rows, differ from sample to sample.
        self.data_varies = bool(self.mesh.batch or conditions_batch(every))
        self.rows_vary = any(c.batch and not c.has_data for c in every) or bool(
            self.mesh.batch and any(space.row_orders() for space in self.spaces)
        )
        # What all samples share, and so all that a solver's plan may depend on.
        self.structure = [
            Constraints.of(
                V.first, [c.without_data().sample(0, V) for c in bc] if self.data_varies else bc
            )
            for V, bc in zip(self.spaces, self.conditions, strict=True)
        ]

    @staticmethod
    def of(a: Forms, f: Loads, bc: Conditions) -> "System":
        block_form = BlockForm(a)
        return System(block_form, block_form.loads(f), block_form.conditions(bc))

    @property
    def is_affine(self) -> bool:
        loads_are = all(load.is_affine for load in self.loads.values())
        return self.block_form.is_affine and loads_are and not self.data_varies

    def sample(self, index: int) -> "System":
        block_form = self.block_form.sample(index)
        loads = {i: f.sample(index) for i, f in self.loads.items()}
        if not self.data_varies:  # its conditions have been evaluated once and for all
            other = copy.copy(self)
            other.block_form = block_form
            other.loads = loads
            other.batch = None
            return other
        pairs = zip(self.conditions, block_form.spaces, strict=True)
        return System(block_form, loads, [[c.sample(index, V) for c in bc] for bc, V in pairs])

    def constraints_of(self, index: int) -> list[Constraints]:
        """The constraints of one sample, without making its forms."""
        pairs = zip(self.spaces, self.conditions, strict=True)
        return [Constraints(V.sample(index), [c.sample(index, V) for c in bc]) for V, bc in pairs]

    def require_single(self) -> None:
        if self.batch is not None:
            raise ValueError(f"this is a batch of {self.batch} problems: index it for one sample")


def local_loads(loads: dict[int, Load], sample: int = 0) -> LocalVectors:
    return {i: load.sample(sample).blocks[:, :, None] for i, load in loads.items()}
