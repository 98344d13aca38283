"""Changes to the residual network's hidden layers, which adapt it to one photograph."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...entropy import Coder
from ...entropy.adaptive import code_signed

#: A change counts in units of `2 ** -shift`, and lies within this many of them.
SHIFTS, CHANGE_LIMIT = range(2, 10), 1 << 10


@dataclass(frozen=True)
class HiddenFit:
    """For one plane."""

    shift: int
    #: For each hidden layer, whole numbers (outputs, inputs + 1). The last column is for the bias.
    changes: list[np.ndarray]


def code_hidden_fit(coder: Coder, shapes: Sequence[tuple[int, int]], fit: HiddenFit | None) -> HiddenFit | None:
    """In either direction; a decoder passes None."""
    choice = np.array([1 + SHIFTS.index(fit.shift) if fit else 0])
    if not (chosen := int(coder.uniform(np.array([1 + len(SHIFTS)]), choice)[0])):
        return None
    changes = []
    for index, (outputs, inputs) in enumerate(shapes):
        known = fit.changes[index].ravel() if fit else None
        coded = code_signed(coder, np.zeros(outputs * inputs, np.intp), known)
        changes.append(coded.clip(-CHANGE_LIMIT, CHANGE_LIMIT).reshape(outputs, inputs))
    return HiddenFit(SHIFTS[chosen - 1], changes)
