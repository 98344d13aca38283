"""Hidden fits: stored changes to the residual network's hidden layers, which adapt it to one photograph."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...entropy import Coder
from ...entropy.adaptive import code_signed

#: The precisions that a fit may have: its changes count in units of `2 ** -shift`.
SHIFTS = range(2, 10)
#: The largest magnitude of a change, in those units.
CHANGE_LIMIT = 1 << 10
_NO_FIT = 0


@dataclass(frozen=True)
class HiddenFit:
    """What to add to the weights and biases of the hidden layers of one plane's network."""

    #: The changes count in units of `2 ** -shift`.
    shift: int
    #: For each hidden layer, integers of shape (outputs, inputs + 1). The last column changes the bias.
    changes: list[np.ndarray]


def code_hidden_fit(coder: Coder, shapes: Sequence[tuple[int, int]], fit: HiddenFit | None) -> HiddenFit | None:
    """Write one plane's hidden fit to an encoder or read it from a decoder, and return it, or None if there is none.

    `shapes` has the (outputs, inputs + 1) of each hidden layer. An encoder passes the `fit` to write, or None for a
    plane without one. A decoder always passes None.
    """
    choice = 1 + SHIFTS.index(fit.shift) if fit else _NO_FIT
    choice = int(coder.uniform(np.array([1 + len(SHIFTS)]), np.array([choice]))[0])
    if choice == _NO_FIT:
        return None
    changes = []
    for index, (rows, columns) in enumerate(shapes):
        to_write = fit.changes[index].ravel() if fit else None
        single_context = np.zeros(rows * columns, np.intp)
        coded = code_signed(coder, single_context, to_write)
        changes.append(coded.clip(-CHANGE_LIMIT, CHANGE_LIMIT).reshape(rows, columns))
    return HiddenFit(SHIFTS[choice - 1], changes)
