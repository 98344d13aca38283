"""The files that one picture can have, at any quality and effort."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ....formats.container import Chunk, Container
from ....formats.fields import number
from ....formats.picture import Picture
from ...common.blas_threads import in_threads
from ...common.chunks import SLIC_QUALITY
from ...common.devices import CPU
from ...common.layers import Weights
from ...common.picture_chunks import picture_header
from ...common.rate_control import DEFAULT_EFFORT
from ..bitstream.network import BRANCHES, Network, latent_shape
from ..bitstream.setting import Setting
from ..bitstream.streams import encode_streams
from ..bitstream.synthesis import Symbols
from ..transforms import Transforms
from .analysis import Analysis, analyse, has_colour
from .hyper_analysis import HyperAnalysis
from .quantiser import ScalarQuantiser, TrellisQuantiser

#: The analysis changes so little with the quality that a search keeps it within this many points of where it was made.
_REUSE_POINTS = 3.0


@dataclass(frozen=True)
class _Branch:
    analysis: Analysis
    quantise: ScalarQuantiser | TrellisQuantiser
    hyper_analysis: HyperAnalysis


@lru_cache(maxsize=2)
def load_encoder(network: Network) -> list[_Branch]:
    branches, weights = [], Weights(network.checkpoint.tensors)
    for name, planes in BRANCHES:
        own = getattr(network.settings, name), planes
        quantiser = (TrellisQuantiser if network.settings.tuned else ScalarQuantiser)(weights / name, *own)
        branches.append(_Branch(Analysis(weights, name, *own), quantiser, HyperAnalysis(weights / name, *own)))
    return branches


@dataclass(frozen=True)
class Candidate:
    """One set of symbols for a picture. Its file and its decoded pixels are worked out only if asked for."""

    subject: "Subject"
    setting: Setting
    symbols: Symbols

    @cached_property
    def streams(self) -> list[Chunk]:
        network, branches = self.subject.transforms.network, self.subject.branches
        return encode_streams(
            network, self.symbols, self.setting, lambda index, tile: branches[index].hyper_analysis(tile)
        )

    @cached_property
    def data(self) -> bytes:
        network, setting = self.subject.transforms.network, self.setting
        header = picture_header("slic", self.subject.picture, network.checkpoint.hash)
        fields = number(setting.level, setting.tune) if network.settings.tuned else number(setting.level)
        chunks = [Chunk(SLIC_QUALITY, fields), *self.subject.side, *self.streams]
        return Container(dataclasses.replace(header, version=network.version), chunks).to_bytes()

    def decoded(self) -> np.ndarray:
        pixels = self.subject.picture.pixels
        return self.subject.transforms.synthesise(self.symbols, self.setting, np.empty(pixels.shape, pixels.dtype))

    @cached_property
    def psnr(self) -> float:
        return self.subject.picture.psnr(self.decoded())


class Subject:
    """A picture to be coded, with the chunks that go beside its streams. One that is `searched` keeps its latents."""

    def __init__(
        self, transforms: Transforms, picture: Picture, side: list[Chunk], tune: int = 0, searched: bool = False
    ) -> None:
        self.transforms, self.picture, self.side, self.tune, self._searched = transforms, picture, side, tune, searched
        self.branches = load_encoder(transforms.network)[: 1 + has_colour(picture.pixels)]
        #: By the first row of their band.
        self._latents: dict[int, list[np.ndarray]] = {}
        self._analysed_at = -np.inf

    def _symbols(self, quality: float, setting: Setting) -> Symbols:
        transforms, network = self.transforms, self.transforms.network
        shape = latent_shape(self.picture.height, self.picture.width)
        symbols = [
            np.empty((*shape, each.settings.channels), np.int16) for each in network.entropy[: len(self.branches)]
        ]
        if abs(quality - self._analysed_at) > _REUSE_POINTS:
            self._latents, self._analysed_at = {}, quality

        def quantise(rows: slice, analyse_band: Callable[[], list[np.ndarray]]) -> None:
            latents = self._latents.get(rows.start) or analyse_band()
            if self._searched:
                self._latents[rows.start] = latents
            for whole, own in zip(
                symbols, in_threads(lambda each: each.quantise(latents, setting), self.branches), strict=True
            ):
                whole[rows] = own

        analysis = [each.analysis for each in self.branches] if transforms.device == CPU else transforms.torch.analysis
        reach, matrix = network.settings.analysis_reach, network.colour[setting.tune]
        bands = analyse(analysis[: len(symbols)], reach, matrix, self.picture.pixels, setting)
        in_threads(lambda band: quantise(*band), bands, "analysing")
        return symbols

    def at(self, quality: float, effort: int = DEFAULT_EFFORT) -> Candidate:
        setting = Setting.of(quality, self.tune)
        plain = Candidate(self, setting, self._symbols(quality, setting))
        if effort <= DEFAULT_EFFORT:
            return plain
        from . import refine, refine_trellis  # Only descent needs torch.
        from .distortion import distortion_bits

        model, pixels = self.transforms.torch, self.picture.pixels
        descend = refine_trellis.refine if self.transforms.network.settings.tuned else refine.refine
        refined = Candidate(self, setting, model.run(lambda: descend(model, pixels, plain.symbols, setting, effort)))

        def loss(candidate: Candidate) -> float:
            decoded = candidate.decoded()
            return 8 * len(candidate.data) + model.run(lambda: distortion_bits(model, pixels, decoded, setting))

        return min(plain, refined, key=loss)
