"""What the user asked for: a grid of forms, their loads and conditions, checked and in order."""

from typing import Any

import numpy as np

from bbgpu.forms import Form, Load
from bbgpu.forms.algebra import batch_length, plain, require_one_mesh
from bbgpu.forms.terms import ElementMatrices
from bbgpu.spaces import Field, Report, Space
from bbgpu.spaces.coefficients import as_number
from bbgpu_backends import Array

Parts = dict[tuple[int, int], ElementMatrices]  # by (test, trial)


def at_sample(weight: Any, sample: int) -> complex:
    return plain(weight[sample] if np.ndim(weight) else weight)


class Grid:
    """One form, or a nested list of them: row i has test space i, column j trial space j."""

    def __init__(self, a: Any, spaces: list[Space] | None = None) -> None:
        self.mixed = not isinstance(a, Form)
        rows = a if self.mixed else [[a]]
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
            if form is not None and as_number(form) != 0
        }
        found = dict(enumerate(spaces or []))
        for (i, j), form in self.forms.items():
            if not isinstance(form, Form):
                raise TypeError(f"entry [{i}][{j}] is a {type(form).__name__}, not a form")
            for slot, space, role in ((i, form.test, "test"), (j, form.trial, "trial")):
                require_one_mesh(next(iter(found.values()), space), space)
                if not found.setdefault(slot, space)._is_same(space):
                    raise ValueError(
                        f"the {role} space of entry [{i}][{j}] is {space}, but unknown {slot} "
                        "is in "
                        f"{found[slot]}; the order of arguments is form(trial, test)"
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
        form, other = self.forms[i, j], self.forms.get((j, i))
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

    def parts(self, sample: int = 0) -> Parts:
        return {
            place: ElementMatrices(self.backend, [(at_sample(w, sample), t) for w, t in form.terms])
            for place, form in self.forms.items()
        }

    def conditions(self, bc: Any) -> list[Any]:
        if not self.mixed:
            return [bc]
        if bc is not None and not (isinstance(bc, list | tuple) and len(bc) == len(self.spaces)):
            raise ValueError(
                f"bc must be a list with an entry for each of the {len(self.spaces)} unknowns"
            )
        return [None] * len(self.spaces) if bc is None else list(bc)

    def loads(self, f: Any, what: str = "load") -> dict[int, Load]:
        """The loads that are not zero, by unknown."""
        if f is None or as_number(f) == 0:
            return {}
        if self.mixed and not (isinstance(f, list | tuple) and len(f) == len(self.spaces)):
            raise ValueError(
                f"the {what} must be a list of {len(self.spaces)}, one for each unknown"
            )
        loads = {
            i: x
            for i, x in enumerate(f if self.mixed else [f])
            if x is not None and as_number(x) != 0
        }
        for i, load in loads.items():
            if not isinstance(load, Load):
                raise TypeError(f"the {what} must come from load(), not be a {type(load).__name__}")
            require_one_mesh(self.spaces[i], load.space)
            if not self.spaces[i]._is_same(load.space):
                raise ValueError(f"the {what} is on {load.space}, but the form on {self.spaces[i]}")
        return loads

    def fields(self, local: list[Array], report: Report | None) -> Any:
        fields = tuple(Field(V, c, report) for V, c in zip(self.spaces, local, strict=True))
        return fields if self.mixed else fields[0]


class Problem:
    def __init__(self, a: Any, f: Any, bc: Any) -> None:
        self.grid = grid = Grid(a)
        self.spaces, self.backend = grid.spaces, grid.backend
        self.loads, self.conditions = grid.loads(f), grid.conditions(bc)
        self.batch = batch_length([grid.batch, *(load.batch for load in self.loads.values())])
        self.reductions = [
            V._reduction(c) for V, c in zip(self.spaces, self.conditions, strict=True)
        ]

    def local_loads(self) -> dict[int, Array]:
        """(n_triangles, k, 1) for each unknown that has a load."""
        return {i: load.blocks[:, :, None] for i, load in self.loads.items()}
