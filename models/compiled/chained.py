"""Derivatives through many layers of definitions, such as the stages of a Runge-Kutta step.

Written out, they grow as a power of the number of states and take minutes to compile. So each definition is
differentiated on its own, and the chain rule is applied to the numbers: slopes forwards, weights backwards.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from harvestopt.models.arrays import Array
from harvestopt.models.compiled.kernel import Derivative, Kernel
from harvestopt.models.expressions.tree import Tree, definitions_used, expanded_shape

_LARGEST_WRITTEN_OUT = 1500  # operations


def kernel_for(
    outputs: Iterable[Tree],
    definitions: Mapping[str, Tree],
    variables: Sequence[str],
    data: Sequence[str],
    constants: Mapping[str, float],
    rows: int,
) -> Kernel:
    outputs = list(outputs)
    kernel = Kernel(outputs, definitions, variables, data, constants, rows)
    if kernel.kinks or kernel.size < _LARGEST_WRITTEN_OUT:
        return kernel
    layers = {name: definitions[name] for name in definitions_used(outputs, definitions)}
    flat = expanded_shape([*outputs, *layers.values()], {}, [*variables, *data, *constants, *layers])
    if kernel.size < 5 * sum(size for size, _ in flat):
        return kernel
    return _Chained(outputs, layers, variables, data, constants, rows)


class _Chained(Kernel):
    def __init__(
        self,
        outputs: list[Tree],
        layers: Mapping[str, Tree],
        variables: Sequence[str],
        data: Sequence[str],
        constants: Mapping[str, float],
        rows: int,
    ) -> None:
        super().__init__(outputs, layers, variables, data, constants, rows)
        self._count, self._output_count = len(variables), len(outputs)
        self._layer_values = Kernel(layers, layers, variables, data, constants, rows).exact
        # Its variables are ours and then the layers; its outputs are the layers and then ours.
        self._local = Kernel([*layers.values(), *outputs], {}, [*variables, *layers], data, constants, rows)
        slopes = self._local.jacobian
        self._entries = [np.flatnonzero(slopes.i == k) for k in range(len(layers) + len(outputs))]
        self._depends = np.vstack(
            [np.eye(self._count, dtype=bool), np.zeros((len(self._entries), self._count), bool)]
        )
        for k, entries in enumerate(self._entries):
            self._depends[self._count + k] = self._depends[slopes.j[entries]].any(axis=0)

    @cached_property
    def jacobian(self) -> Derivative:
        i, j = np.nonzero(self._depends[-self._output_count :])
        return Derivative(i, j, lambda rows: self._forward(rows)[2][-self._output_count :][i, :, j].T)

    @cached_property
    def hessian(self) -> Derivative:
        local, slopes = self._local.hessian, self._local.jacobian
        linked = self._depends[local.i].T @ self._depends[local.j]
        i, j = np.nonzero(np.tril(linked | linked.T))

        def values(rows: Array) -> Array:
            inputs, partials, gradients = self._forward(rows[:, : -self._output_count])
            weights = np.zeros((len(rows), len(gradients)))
            weights[:, -self._output_count :] = rows[:, -self._output_count :]
            for k, entries in reversed(list(enumerate(self._entries))):
                weights[:, slopes.j[entries]] += weights[:, [self._count + k]] * partials[:, entries]
            bends = local.values(np.hstack([inputs, weights[:, self._count :]])) * np.where(
                local.i == local.j, 0.5, 1
            )
            half = (gradients[local.i].transpose(1, 2, 0) * bends[:, None]) @ gradients[local.j].transpose(
                1, 0, 2
            )
            return half[:, i, j] + half[:, j, i]

        return Derivative(i, j, values)

    def _forward(self, rows: Array) -> tuple[Array, Array, Array]:
        """The local kernel's inputs and slopes, and the gradient of every variable, layer and output by row."""
        count, slopes = self._count, self._local.jacobian
        inputs = np.hstack([rows[:, :count], self._layer_values.in_the_limit(rows), rows[:, count:]])
        partials = slopes.values(inputs)
        gradients = np.empty((len(self._depends), len(rows), count))
        gradients[:count] = np.eye(count)[:, None]
        for k, entries in enumerate(self._entries):
            gradients[count + k] = np.einsum("rk,krv->rv", partials[:, entries], gradients[slopes.j[entries]])
        return inputs, partials, gradients
