"""The files that one picture can have, at any quality and effort."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ....formats.container import Chunk, Container
from ....formats.fields import number
from ....formats.picture import Picture
from ...common.chunks import SLIC_QUALITY
from ...common.devices import CPU
from ...common.layers import Weights
from ...common.picture_chunks import picture_header
from ...common.rate_control import DEFAULT_EFFORT
from ...common.threads import in_threads
from ...common.tiling import Window, tiles
from ..bitstream.network import BRANCHES, Network, latent_shape, level_of, network_quality
from ..bitstream.streams import encode_streams
from ..bitstream.synthesis import TILE, Symbols
from ..transforms import Transforms
from .analysis import Analysis, Quantiser, analyse, has_colour
from .hyper_analysis import HyperAnalysis

#: The analysis changes so little with the quality that a search keeps it within this many points of where it was made.
_REUSE_POINTS = 3.0


@dataclass(frozen=True)
class _Branch:
    analysis: Analysis
    quantise: Quantiser
    hyper_analysis: HyperAnalysis


@lru_cache(maxsize=2)
def load_encoder(network: Network) -> list[_Branch]:
    branches = []
    for name, planes in BRANCHES:
        own = Weights(network.checkpoint.tensors) / name, getattr(network.settings, name)
        branches.append(_Branch(Analysis(*own, planes, name == "chroma"), Quantiser(*own), HyperAnalysis(*own, planes)))
    return branches


@dataclass(frozen=True)
class Candidate:
    """One set of symbols for a picture. Its file and its decoded pixels are worked out only if asked for."""

    subject: "Subject"
    quality: float
    symbols: Symbols

    @cached_property
    def streams(self) -> list[Chunk]:
        network, branches = self.subject.transforms.network, self.subject.branches
        return encode_streams(
            network, self.symbols, level_of(self.quality), lambda index, tile: branches[index].hyper_analysis(tile)
        )

    @cached_property
    def data(self) -> bytes:
        header = picture_header("slic", self.subject.picture, self.subject.transforms.network.checkpoint.hash)
        return Container(
            header, [Chunk(SLIC_QUALITY, number(level_of(self.quality))), *self.subject.side, *self.streams]
        ).to_bytes()

    def decoded(self) -> np.ndarray:
        pixels = self.subject.picture.pixels
        return self.subject.transforms.synthesise(
            self.symbols, level_of(self.quality), np.empty(pixels.shape, pixels.dtype)
        )

    @cached_property
    def psnr(self) -> float:
        return self.subject.picture.psnr(self.decoded())


class Subject:
    """A picture to be coded, with the chunks that go beside its streams. One that is `searched` keeps its latents."""

    def __init__(self, transforms: Transforms, picture: Picture, side: list[Chunk], searched: bool = False) -> None:
        self.transforms, self.picture, self.side, self._searched = transforms, picture, side, searched
        self.branches = load_encoder(transforms.network)[: 1 + has_colour(picture.pixels)]
        self._shape = latent_shape(picture.height, picture.width)
        self._latents: list[np.ndarray] = []
        self._analysed_at = -np.inf

    def _empty(self, kind: type) -> list[np.ndarray]:
        models = self.transforms.network.entropy[: len(self.branches)]
        return [np.empty((*self._shape, model.settings.channels), kind) for model in models]

    def _symbols(self, quality: float) -> Symbols:
        transforms, symbols, setting = self.transforms, self._empty(np.int16), network_quality(level_of(quality))

        def quantise(index: int, window: Window, latent: np.ndarray) -> None:
            symbols[index][window] = self.branches[index].quantise(latent, setting)

        def keep(index: int, window: Window, latent: np.ndarray) -> None:
            self._latents[index][window] = latent
            quantise(index, window, latent)

        if abs(quality - self._analysed_at) <= _REUSE_POINTS:
            for index, latent in enumerate(self._latents):
                in_threads(lambda window: quantise(index, window, latent[window]), tiles(self._shape, TILE))  # noqa: B023
            return symbols
        if self._searched:
            self._latents, self._analysed_at = self._latents or self._empty(np.float32), quality
        analysis = [each.analysis for each in self.branches] if transforms.device == CPU else transforms.torch.analysis
        reach = transforms.network.settings.reach
        analyse(analysis[: len(symbols)], reach, self.picture.pixels, setting, keep if self._searched else quantise)
        return symbols

    def at(self, quality: float, effort: int = DEFAULT_EFFORT) -> Candidate:
        plain = Candidate(self, quality, self._symbols(quality))
        if effort <= DEFAULT_EFFORT:
            return plain
        from .refine import distortion_bits, refine  # Only descent needs torch.

        model, pixels, setting = self.transforms.torch, self.picture.pixels, network_quality(level_of(quality))
        refined = dataclasses.replace(
            plain, symbols=model.run(lambda: refine(model, pixels, plain.symbols, setting, effort))
        )

        def loss(candidate: Candidate) -> float:
            decoded = candidate.decoded()
            return 8 * len(candidate.data) + model.run(lambda: distortion_bits(model, pixels, decoded, setting))

        return min(plain, refined, key=loss)
