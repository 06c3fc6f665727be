"""The study of a planar device's S-matrices."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bbgpu.spaces import Field
from bbgpu.sweeps import fingerprint
from bbgpu.sweeps.errors import changed_since
from bbgpu.sweeps.inputs import InputChecksum
from bbgpu.sweeps.outputs import perturbed
from bbgpu.sweeps.strategies.choice import choose_strategy
from bbgpu.sweeps.study import Outcome, Record, Study
from bbgpu.systems.factorization import LARGEST_ERROR

from ..walls import IMPEDANCE
from .device import Device, ScatteringSolution
from .problem import PortProblem


class PortStudy(Study[list[Field]]):
    """Solves a `PortProblem`. Fields are not kept, but are solved for again."""

    def __init__(self, device: Device, method: str, is_magnetic: bool) -> None:
        self.device = device
        self.method = method
        self.is_magnetic = is_magnetic
        self.n_samples = len(device.wavenumbers)
        self.names = ["s", "n_eff"]
        self.forms = [device.form, *(a for port in device.ports for a in port.forms)]
        self.inputs = InputChecksum(self.forms, [])

    def _problem(self) -> PortProblem:
        return self.cached("problem", lambda: PortProblem(self.device))

    def signature(self) -> np.ndarray:
        system = self.device.system
        ports = [(x.name, x.count) for x in self.device.ports]
        return fingerprint.of_problem(self.forms, system.structure, system.conditions, ports)

    def functions(self) -> dict[str, object]:
        return dict(self.inputs.functions)

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        problem = self._problem()
        workload = self.workload(samples)
        choose = partial(choose_strategy, problem, self.method, samples, workload)
        for found in self.cached("strategies", choose).solve(samples, workload):
            if found.error is not None:
                yield Outcome.failure(int(found.samples[0]), found.error, problem.chain.fallbacks)
            elif found.data:
                yield self._outcome(found.finished, found.data, np.flatnonzero(found.ok))

    def _outcome(
        self, samples: np.ndarray, found: ScatteringSolution, places: np.ndarray
    ) -> Outcome:
        """Gather the results at some places of a chunk, which are those of `samples`."""
        outcome = Outcome(
            samples,
            found.method,
            found.residuals[places],
            found.backward_errors[places],
            {"s": found.s[places], "n_eff": found.n_eff[places]},
            tuple(self._problem().chain.fallbacks),
        )
        if self.device.space.mesh.batch:  # on which a permittivity is called for each sample
            outcome.notes = {"s": found.s[places]}
        return outcome

    def rechecked(self, sample: int, record: Record, noise_level: float) -> Outcome:
        system, found, _ = self._problem().solve_sample(sample)
        noisy = perturbed({0: found.x[:, None, :]}, noise_level)[0][:, 0, :]
        found = found._replace(s=system.measured(noisy).s)
        return self._outcome(np.array([sample]), found, np.zeros(1, int))

    def solution(self, sample: int, record: Record) -> list[Field]:
        """Solve a sample again, for the field that each mode of unit power excites."""
        self.inputs.require_intact(sample)
        _, found, report = self._problem().solve_sample(sample)
        if "s" in record.notes:
            stored = record.notes["s"][sample]
            size = np.nan_to_num(abs(stored)).max(initial=1)
            if (abs(found.s[0] - stored) > LARGEST_ERROR * size).any():
                raise changed_since("the permittivity has")
        device = self.device
        # The power of a mode is β u N u / 2k, over Z₀ for E_z and times it for H_z.
        impedance = 1 / IMPEDANCE if self.is_magnetic else IMPEDANCE
        amplitude = (2 * device.wavenumbers[sample] * impedance) ** 0.5
        local = device.dofs.expand(found.x * complex(-2j * amplitude))[0]
        space = device.space.sample(sample)
        return [Field(space, local[:, :, j], report) for j in range(local.shape[2])]
