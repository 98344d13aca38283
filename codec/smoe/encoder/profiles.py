"""The three encoder profiles behind one interface, which codes the planes of a frame at any quality."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....base.errors import TriptychError
from ....formats.container import Chunk
from ....models.smoe.settings import BLOCK_SIZE, SmoeSettings
from ...common.blas_threads import in_threads
from ...common.chunks import SMOE_PROFILES
from ...common.devices import check_device, pick_device
from ...common.rate_control import DEFAULT_EFFORT, DEFAULT_QUALITIES, QualityScale
from ...common.weights import CheckpointPath, find_checkpoint
from ..bitstream.colour import PLANE_PEAK
from ..bitstream.planes import Plane, frame_chunks, write_tile_streams
from ..bitstream.reconstruction import Renderer, row_bands
from .adaptive import AdaptiveFitter
from .blocking import CentrePredictor
from .codebook import prepare_codebooks
from .fixed_grid import GridFitter
from .proposals import load_centre_finder
from .rate_model import LAMBDA
from .source import Samples

DEFAULT_QUALITY = DEFAULT_QUALITIES["smoe"]
#: A plane's quantiser step at the default quality.
_DEFAULT_STEP = 56.0
#: This many more points of quality halve the step.
_POINTS_PER_HALVING = 16.0
#: Where a search for a file size starts, and about what one point of quality brings.
QUALITY_SCALE = QualityScale(start=40, doublings=0.06, decibels=0.2)
#: By effort: the passes of the adaptive profile's search.
_PASSES = {1: 1, 2: 2, 3: 2, 4: 3, 5: 3, 6: 4, 7: 4, 8: 5, 9: 6}
#: By effort: the steps of gradient descent that refine the network's centres.
_DESCENT_STEPS = {1: 0, 2: 0, 3: 0, 4: 4, 5: 8, 6: 12, 7: 20, 8: 30, 9: 50}


def check_profile(name: str) -> None:
    """Raise `TriptychError` unless there is a profile of this `name`."""
    if name not in SMOE_PROFILES:
        raise TriptychError(f"there is no profile {name!r}", f"choose one of {', '.join(SMOE_PROFILES)}")


def quantiser_step(quality: float) -> float:
    """Return a plane's quantiser step for a `quality` from 0 to 100. It falls exponentially as the quality rises."""
    return _DEFAULT_STEP * 2 ** ((DEFAULT_QUALITY - quality) / _POINTS_PER_HALVING)


@dataclass(frozen=True)
class Profile:
    """One of the encoders at one effort, with its network if it needs one."""

    #: "adaptive", "paper" or "realtime".
    name: str
    effort: int
    #: A `CentrePredictor` that also takes the keyword `steps`, of gradient descent. None if no network is used.
    find_centres: Callable[..., np.ndarray] | None

    @classmethod
    def load(cls, name: str, effort: int, checkpoint: CheckpointPath, device: str, pixels: int) -> "Profile":
        """Set up the profile `name` at `effort`, with the network in `checkpoint`, or the shipped one, on `device`.

        `pixels` is about how many will be coded at a time. It decides whether the device "auto" is a GPU.
        """
        check_profile(name)
        check_device(device)
        weights = find_checkpoint("smoe", checkpoint, "realtime" if name == "realtime" else "default")
        if name == "adaptive" and effort < DEFAULT_EFFORT:
            return cls(name, effort, None)
        multiply_adds = weights.parse_settings(SmoeSettings).multiply_adds * pixels / BLOCK_SIZE**2
        return cls(name, effort, load_centre_finder(weights, pick_device(device, multiply_adds)))

    def centre_predictor(self, effort: int) -> CentrePredictor:
        """Return the function that finds a cell's kernel centres: the network, then the descent for `effort`.

        The descent is gradient descent on the centres, with more steps at a higher effort and none up to 3.
        """
        if self.find_centres is None:
            raise ValueError(f"the profile {self.name} was loaded without a network")
        return partial(self.find_centres, steps=_DESCENT_STEPS[effort])

    def plane_fitter(self, planes: Sequence[Samples], index: int, effort: int) -> AdaptiveFitter | GridFitter:
        """Return the object that fits blocks to `planes[index]`, one of a frame's planes, at `effort`."""
        samples = planes[index]
        if self.name == "adaptive":
            predict_centres = None if self.find_centres is None else self.centre_predictor(effort)
            return AdaptiveFitter(samples, _PASSES[effort], predict_centres)
        is_luma = index == 0
        is_full_size_chroma = not is_luma and samples.shape == planes[0].shape
        size = 2 * BLOCK_SIZE if is_full_size_chroma else BLOCK_SIZE
        fine_lattice = self.name == "paper"
        return GridFitter(samples, size, fine_lattice, self.centre_predictor(effort), is_luma)


@dataclass(frozen=True)
class CodedFrame:
    """A frame as it was coded at one quality: the planes that a decoder will have, and the chunks to write."""

    quality: float
    planes: Sequence[Plane]
    chunks: list[Chunk]


@dataclass(frozen=True)
class _CodedPlane:
    plane: Plane
    #: The ANS stream of each tile.
    streams: list[bytes]


def _measured_cost(samples: Samples, coded: _CodedPlane) -> float:
    """Return the rate-distortion cost of a `coded` plane, from its real bytes and its real error against `samples`.

    `coded` holds the plane's blocks and each tile's ANS stream, and `samples` is the source plane.
    """
    plane = coded.plane
    renderer = Renderer(plane, plane.shape)

    def squared_error(rows: slice) -> float:
        """Return the summed squared error of `rows` of the decoded plane."""
        return np.square(renderer.render_rows(rows).clip(0, PLANE_PEAK) - samples[rows, :]).sum(dtype=np.float64)

    distortion = sum(in_threads(squared_error, row_bands(*plane.shape))) / plane.settings.step**2
    return distortion + LAMBDA * 8 * sum(map(len, coded.streams))


class FrameEncoder:
    """Codes one frame, as often as a search asks and at any quality."""

    def __init__(self, profile: Profile, planes: Sequence[Samples]) -> None:
        """Prepare to code a frame's `planes`, whose samples run from 0 to 255, with `profile`.

        An effort above the default tries the default one too, and so is never worse.
        """
        self._planes = planes
        self._is_adaptive = profile.name == "adaptive"
        #: Whether `encode` saves any time with `resume`.
        self.may_resume = self._is_adaptive and _PASSES[profile.effort] > 1
        efforts = sorted({min(profile.effort, DEFAULT_EFFORT), profile.effort})
        self._fitters_by_plane = [
            [profile.plane_fitter(planes, index, effort) for effort in efforts] for index in range(len(planes))
        ]
        if self._is_adaptive:
            prepare_codebooks()

    def encode(self, quality: float, previous: CodedFrame | None = None, resume: bool = False) -> CodedFrame:
        """Code the frame at `quality`, from 0 to 100.

        Blocks may be copied from `previous`, the frame before. That needs blocks of one size, so the adaptive profile
        makes only key frames. With `resume`, that profile reuses all but the final pass of the last call's search.
        """
        step = quantiser_step(quality)
        reference_planes = previous.planes if previous and not self._is_adaptive else ()
        key_frame = not reference_planes

        def encode_plane(index: int) -> _CodedPlane:
            """Code the frame's plane number `index` at each effort, and return the result of the lowest cost."""
            attempts = []
            for fitter in self._fitters_by_plane[index]:
                if isinstance(fitter, AdaptiveFitter):
                    plane = fitter.fit(step, resume)
                else:
                    plane = fitter.fit(step, None if key_frame else reference_planes[index])
                attempts.append(_CodedPlane(plane, write_tile_streams(plane, key_frame)))
            if len(attempts) == 1:
                return attempts[0]
            return min(attempts, key=partial(_measured_cost, self._planes[index]))

        coded_planes = in_threads(encode_plane, range(len(self._planes)))
        planes = [coded.plane for coded in coded_planes]
        streams = [coded.streams for coded in coded_planes]
        return CodedFrame(quality, planes, frame_chunks(planes, streams, key_frame))
