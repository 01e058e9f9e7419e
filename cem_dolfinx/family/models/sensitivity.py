"""The derivatives of readings by a member's values: by adjoints or forward, whichever is cheaper.

Stage i leaves no residual: rᵢ = side sᵢ − A cᵢ + σᵢ (M (yᵢ − cᵢ) + stored (y(s)ᵢ − sᵢ)) = 0.
So with Rᵢ = ∂rᵢ/∂w, the change of its coefficients solves

    (A + σᵢM) dcᵢ = Rᵢ dw + σᵢ M dyᵢ.

Forward, that takes a solve for each value. The transposed recurrence takes one for each reading.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.family.models.model import Model
from cem_dolfinx.family.models.stages import Readings
from cem_dolfinx.parallel import Floats

#: The step in ln θ of central differences. Their error is about its square; rounding's is less.
DIFFERENCE = 1e-3


class Sensitivity:
    """The derivatives of some readings of one member.

    Args:
        model: The family's equations.
        values: The member's values.
        c: Its `Model.solved` coefficients.
        readings: What is read.
    """

    def __init__(self, model: Model, values: Floats, c: Floats, readings: Readings) -> None:
        coefficients, stages = model.expansion.coefficients, model.stages
        self._model, self._c, self._s = model, c, model.expansion.loads.weights.T
        self._system, self._count = model.system(values), coefficients.count
        self._dw = coefficients.jacobian(values)
        self._outputs = model.outputs(readings.points, readings.names)
        self._tests = model.evaluated(self._outputs.on_functions, coefficients(values))
        # Reading r is Σᵢ Σₖ mixture[r, (i, k)] · (column k of the outputs, applied to stage i).
        self._width, self._readings = self._tests.shape[1], len(readings.outputs)
        parts = [(readings.steps @ each).tocoo() for each in (stages.states, stages.rates)]
        places = [
            p.col * self._width + 2 * readings.outputs[p.row] + k for k, p in enumerate(parts)
        ]
        entries = np.concatenate([p.data for p in parts])
        indices = np.concatenate([p.row for p in parts]), np.concatenate(places)
        self._mixture = sp.csc_array((entries, indices), (self._readings, len(c) * self._width))
        self._last = int(indices[1].max()) // self._width

    def jacobian(self) -> Floats:
        """The array ``[reading, value]``."""
        through_c = self.adjoint() if self._readings <= self._dw.shape[1] else self.forward()
        return through_c + self._direct()

    def forward(self) -> Floats:
        """The part that acts through c, from a solve for each value and stage."""
        stages, dw = self._model.stages, self._dw.toarray()
        changes = {0: np.zeros((self._c.shape[1], dw.shape[1]))}
        jacobian = np.zeros((self._readings, dw.shape[1]))
        for i in range(1, self._last + 1):
            loads = reduce(
                np.add, (f * (part @ dw) for f, part in residual_parts(self._model, self._c, i))
            )
            if shift := stages.shifts[i]:
                loads += shift * self._system.mass(stages.start(i, changes))
            changes = {j: changes[j] for j, _ in stages.earlier[i]}
            changes[i] = self._system.solve(shift, loads)
            jacobian += self._at(i) @ (self._tests.T @ changes[i])
        return self._model.summed(jacobian)

    def adjoint(self) -> Floats:
        """The part that acts through c, from a transposed solve for each reading and stage."""
        stages, carried = self._model.stages, dict[int, Floats]()
        by_w, active = np.zeros((self._count, self._readings)), np.zeros(self._readings, bool)
        for i in range(self._last, 0, -1):
            mixture = self._at(i).toarray()
            active |= mixture.any(axis=1)  # a reading's adjoint is zero after its time
            loads = self._tests @ mixture.T + carried.pop(i, 0.0)
            adjoints = self._system.solve(stages.shifts[i], loads[:, active], transposed=True)
            by_w[:, active] += sum(
                f * (part.T @ adjoints) for f, part in residual_parts(self._model, self._c, i)
            )
            if shift := stages.shifts[i]:
                loads[:, active] = shift * self._system.mass(adjoints, transposed=True)
                for j, alpha in stages.earlier[i]:
                    carried[j] = carried.get(j, 0.0) + alpha * loads
        return (self._dw.T @ self._model.summed(by_w)).T

    def _direct(self) -> Floats:
        """The part that outputs owe to their own coefficients, as a flux does to the diffusion."""
        on_functions, on_shapes = np.zeros((2, self._readings, self._count))
        for i in np.unique(self._mixture.tocoo().col // self._width).tolist():
            mixture = self._at(i)
            on_functions += mixture @ self._outputs.on_functions.tested(self._c[i], self._count).T
            on_shapes += mixture @ self._outputs.on_shapes.tested(self._s[i], self._count).T
        return (self._model.summed(on_functions) + on_shapes) @ self._dw

    def _at(self, stage: int) -> sp.csc_array:
        """The weight that each reading (a row) gives each column of the outputs at one stage."""
        return self._mixture[:, stage * self._width : (stage + 1) * self._width]


def residual_parts(model: Model, c: Floats, i: int) -> list[tuple[float, sp.coo_array]]:
    """Rᵢ as a sum of matrices, each with a factor, for a member's `Model.solved` coefficients c."""
    equations, stages, s = model.equations, model.stages, model.expansion.loads.weights.T
    terms = [(1.0, equations.side, s[i]), (-1.0, equations.operator, c[i])]
    if shift := stages.shifts[i]:
        for matrix, x in ((equations.mass, c), (equations.stored, s)):
            terms.append((shift, matrix, stages.start(i, x) - x[i]))
    count = model.expansion.coefficients.count
    return [(factor, matrix.derivative(x, count)) for factor, matrix, x in terms]


def by_differences(read: Callable[[Floats], Floats], values: Floats) -> Floats:
    """The Jacobian of some readings by central differences, for equations that have no summands."""
    steps = DIFFERENCE * np.eye(len(values))
    slopes = [read(values * np.exp(step)) - read(values * np.exp(-step)) for step in steps]
    return np.array(slopes).T / (2 * DIFFERENCE * values)
