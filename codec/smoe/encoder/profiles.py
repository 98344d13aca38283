"""The three encoders behind one call: the planes of a frame, at any quality."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from ....formats.container import Chunk
from ....formats.errors import TriptychError
from ....models.smoe.settings import BLOCK
from ...common.chunks import SMOE_PROFILES
from ...common.devices import check_device
from ...common.rate_control import DEFAULT_EFFORT, DEFAULT_QUALITIES, Scale
from ...common.weights import CheckpointPath, find_checkpoint
from ..bitstream.planes import Plane, frame_chunks
from .rate_model import BIT_PRICE

# The searches are imported when an encoder first runs, so that a decoder starts sooner.
if TYPE_CHECKING:
    from .fixed_grid import GridFitter, Shown
    from .quadtree import Propose

DEFAULT_QUALITY = DEFAULT_QUALITIES["smoe"]
#: The step at the default quality, and the points of quality that halve it.
_DEFAULT_STEP, _POINTS_PER_HALVING = 56.0, 16.0
SCALE = Scale(start=40, doublings=0.06, decibels=0.2)
#: At each effort: the adaptive profile's passes, and the steps of descent after the network.
_PASSES = dict(enumerate((1, 2, 2, 3, 3, 4, 4, 5, 6), 1))
_DESCENT = dict(enumerate((0, 0, 0, 4, 8, 12, 20, 30, 50), 1))


def step_of(quality: float) -> float:
    return _DEFAULT_STEP * 2 ** ((DEFAULT_QUALITY - quality) / _POINTS_PER_HALVING)


@dataclass(frozen=True)
class Profile:
    """One of the encoders, at one effort, with the network if it needs it."""

    name: str
    effort: int
    #: Blocks, and `steps` of descent -> centres.
    proposer: Callable[..., np.ndarray] | None

    @classmethod
    def load(cls, name: str, effort: int, checkpoint: CheckpointPath, device: str) -> "Profile":
        if name not in SMOE_PROFILES:
            raise TriptychError(f"there is no profile {name!r}", f"choose one of {', '.join(SMOE_PROFILES)}")
        check_device(device)
        weights = find_checkpoint("smoe", checkpoint, "realtime" if name == "realtime" else "default")
        if name == "adaptive" and effort < DEFAULT_EFFORT:
            return cls(name, effort, None)
        from .proposals import load_proposer

        return cls(name, effort, load_proposer(weights, device))

    def propose(self, effort: int) -> "Propose | None":
        return None if self.proposer is None else partial(self.proposer, steps=_DESCENT[effort])


@dataclass(frozen=True)
class CodedFrame:
    quality: float
    shown: Sequence["Shown"]
    key: bool

    @cached_property
    def chunks(self) -> list[Chunk]:
        return frame_chunks([each.plane for each in self.shown], self.key)


def _loss(plane: Plane, samples: np.ndarray, step: float, key: bool) -> float:
    error = np.square(plane.draw().clip(0, 255) - samples).sum(dtype=np.float64)
    return float(error) / step**2 + BIT_PRICE * 8 * sum(map(len, plane.streams(key)))


class FrameFitter:
    """The planes of one frame, from 0 to 255. Chroma at full size has blocks of twice the side."""

    def __init__(self, profile: Profile, planes: Sequence[np.ndarray]) -> None:
        self._profile, self._planes = profile, planes
        self._efforts = sorted({min(profile.effort, DEFAULT_EFFORT), profile.effort})
        self._grids: dict[tuple[int, int], GridFitter] = {}

    def _fit(self, index: int, effort: int, step: float, previous: "Shown | None") -> "Shown":
        from .adaptive import fit_adaptive
        from .fixed_grid import GridFitter, Shown

        samples, propose = self._planes[index], self._profile.propose(effort)
        if self._profile.name == "adaptive":
            return Shown(fit_adaptive(samples, step, _PASSES[effort], propose), ())
        if (index, effort) not in self._grids:
            assert propose is not None
            size = 2 * BLOCK if index and samples.shape == self._planes[0].shape else BLOCK
            self._grids[index, effort] = GridFitter(samples, size, self._profile.name == "paper", propose)
        return self._grids[index, effort].fit(step, previous)

    def fit(self, quality: float, previous: CodedFrame | None = None) -> CodedFrame:
        """Only equal blocks can be kept from a `previous` frame, so the adaptive profile makes key frames alone."""
        previous = None if self._profile.name == "adaptive" else previous
        step, key, shown = step_of(quality), previous is None, []
        for index, samples in enumerate(self._planes):
            before = previous.shown[index] if previous else None
            tries = [self._fit(index, effort, step, before) for effort in self._efforts]
            losses = [_loss(each.plane, samples, step, key) for each in tries] if len(tries) > 1 else [0.0]
            shown.append(tries[int(np.argmin(losses))])
        return CodedFrame(quality, shown, key)
