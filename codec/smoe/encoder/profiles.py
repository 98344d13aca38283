"""The three encoders behind one call: the planes of a frame, at any quality."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....base.errors import TriptychError
from ....formats.container import Chunk
from ....models.smoe.settings import BLOCK, SmoeSettings
from ...common.blas_threads import in_threads
from ...common.chunks import SMOE_PROFILES
from ...common.devices import check_device, pick_device
from ...common.rate_control import DEFAULT_EFFORT, DEFAULT_QUALITIES, Scale
from ...common.weights import CheckpointPath, find_checkpoint
from ..bitstream.colour import PLANE_PEAK
from ..bitstream.planes import Plane, frame_chunks, tile_streams
from ..bitstream.reconstruction import Renderer, bands
from .adaptive import AdaptiveFitter
from .blocking import Propose
from .codebook import prepare_codebooks
from .fixed_grid import GridFitter
from .proposals import load_proposer
from .rate_model import LAMBDA
from .source import Samples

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
    #: A `Propose` that also takes the `steps` of descent.
    proposer: Callable[..., np.ndarray] | None

    @classmethod
    def load(cls, name: str, effort: int, checkpoint: CheckpointPath, device: str, pixels: int) -> "Profile":
        """For work on about this many `pixels` at a time, which decides whether `auto` takes a GPU."""
        if name not in SMOE_PROFILES:
            raise TriptychError(f"there is no profile {name!r}", f"choose one of {', '.join(SMOE_PROFILES)}")
        check_device(device)
        weights = find_checkpoint("smoe", checkpoint, "realtime" if name == "realtime" else "default")
        if name == "adaptive" and effort < DEFAULT_EFFORT:
            return cls(name, effort, None)
        products = weights.parse_settings(SmoeSettings).products * pixels / BLOCK**2
        return cls(name, effort, load_proposer(weights, pick_device(device, products)))

    def propose(self, effort: int) -> Propose | None:
        return None if self.proposer is None else partial(self.proposer, steps=_DESCENT[effort])

    def fitter(self, planes: Sequence[Samples], index: int, effort: int) -> AdaptiveFitter | GridFitter:
        """For one of a frame's planes."""
        samples, propose = planes[index], self.propose(effort)
        if self.name == "adaptive":
            return AdaptiveFitter(samples, _PASSES[effort], propose)
        assert propose is not None
        # Chroma at full size has blocks of twice the side.
        size = 2 * BLOCK if index and samples.shape == planes[0].shape else BLOCK
        return GridFitter(samples, size, self.name == "paper", propose, first=index == 0)


@dataclass(frozen=True)
class CodedFrame:
    quality: float
    planes: Sequence[Plane]
    chunks: list[Chunk]


#: A plane, and the streams of its tiles.
_CodedPlane = tuple[Plane, list[bytes]]


def _loss(samples: Samples, coded: _CodedPlane) -> float:
    """From the plane's real error and its real bytes."""
    plane, streams = coded
    renderer = Renderer(plane, plane.shape)

    def error(rows: slice) -> float:
        return np.square(renderer.samples(rows).clip(0, PLANE_PEAK) - samples[rows, :]).sum(dtype=np.float64)

    return sum(in_threads(error, bands(*plane.shape))) / plane.settings.step**2 + LAMBDA * 8 * sum(map(len, streams))


class FrameFitter:
    """The planes of one frame, from 0 to 255. A higher effort tries the default one too, and so is never worse."""

    def __init__(self, profile: Profile, planes: Sequence[Samples]) -> None:
        self._planes, self._adaptive = planes, profile.name == "adaptive"
        #: Whether `resume` saves anything.
        self.may_resume = self._adaptive and _PASSES[profile.effort] > 1
        efforts = sorted({min(profile.effort, DEFAULT_EFFORT), profile.effort})
        self._fitters = [[profile.fitter(planes, index, effort) for effort in efforts] for index in range(len(planes))]
        if self._adaptive:
            prepare_codebooks()

    def fit(self, quality: float, previous: CodedFrame | None = None, resume: bool = False) -> CodedFrame:
        """Only equal blocks can be kept from a `previous` frame, so the adaptive profile makes key frames alone."""
        step, kept = step_of(quality), previous.planes if previous and not self._adaptive else ()

        def fit_plane(index: int) -> _CodedPlane:
            planes = [
                fitter.fit(step, resume)
                if isinstance(fitter, AdaptiveFitter)
                else fitter.fit(step, kept[index] if kept else None)
                for fitter in self._fitters[index]
            ]
            tries = [(plane, tile_streams(plane, not kept)) for plane in planes]
            return min(tries, key=partial(_loss, self._planes[index])) if len(tries) > 1 else tries[0]

        planes, streams = zip(*in_threads(fit_plane, range(len(self._planes))), strict=True)
        return CodedFrame(quality, planes, frame_chunks(planes, streams, not kept))
