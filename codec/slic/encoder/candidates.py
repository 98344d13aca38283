"""Encoding one picture at a given quality and effort."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ....formats.container import Chunk, Container
from ....formats.picture import Picture, to_8_bits
from ....formats.texture_constants import TEXTURE_CODEC
from ...common.blas_threads import in_threads
from ...common.chunks import SLIC_TEXTURE
from ...common.devices import CPU
from ...common.picture_chunks import picture_header
from ...common.rate_control import DEFAULT_EFFORT
from ...common.weights import CheckpointPath, find_checkpoint
from ..bitstream.dequantiser import Symbols
from ..bitstream.network import latent_shape
from ..bitstream.setting import Setting, setting_chunk
from ..bitstream.streams import choose_tile_rows, empty_scale_indices, encode_streams
from ..transforms import Transforms
from .analysis import Analyser, analyse_in_bands, has_colour
from .trellis_search import RATE_WEIGHT
from .versions import ENCODER_VERSIONS, load_branch_encoders

if TYPE_CHECKING:
    from ..bitstream.texture import DecodedPicture

#: The latents change so little with the quality that a search reuses them within this many points of quality.
_REUSE_POINTS = 3.0


@dataclass(frozen=True)
class Candidate:
    """One way to code a picture, as its symbols. The file and the decoded pixels are worked out only if asked for."""

    encoder: "PictureEncoder"
    setting: Setting
    symbols: Symbols

    def streams(self, scale_indices: np.ndarray | None = None) -> list[Chunk]:
        """Entropy-code this candidate's symbols, and fill any `scale_indices` from `empty_scale_indices`."""
        branches = self.encoder.branches
        return encode_streams(
            self.encoder.transforms.network,
            self.symbols,
            self.setting,
            lambda branch, tile: branches[branch].hyper_analysis(tile),
            scale_indices,
        )

    @cached_property
    def _textured(self) -> tuple[list[Chunk], "DecodedPicture"]:
        """The chunks of this candidate's streams, with the texture's last, and what a decoder adds the texture to."""
        from ..textured import picture_before_texture  # Other tunes do not wait for these.
        from .texture import texture_payload

        encoder = self.encoder
        source = encoder.picture.pixels
        scale_indices = empty_scale_indices(encoder.transforms.network, self.symbols[0].shape)
        streams = self.streams(scale_indices)
        picture = picture_before_texture(
            encoder.transforms, self.symbols, self.setting, scale_indices, source.shape, source.dtype
        )
        # The source's own rounding must not pass for lost texture, so the two are compared at the same depth.
        rounded = picture if source.itemsize > 1 else dataclasses.replace(picture, pixels=to_8_bits(picture.pixels))
        payload = texture_payload(find_checkpoint(TEXTURE_CODEC, encoder.texture), source, rounded)
        return [*streams, Chunk(SLIC_TEXTURE, payload)], picture

    @cached_property
    def data(self) -> bytes:
        """The bytes of the whole `.slic` file that holds this candidate's symbols."""
        encoder = self.encoder
        network = encoder.transforms.network
        streams = self.streams() if encoder.texture is None else self._textured[0]
        header = picture_header("slic", encoder.picture, network.checkpoint.hash)
        header = dataclasses.replace(header, version=network.version.number)
        tile_rows = choose_tile_rows(network.version, self.symbols[0].shape)
        chunks = [setting_chunk(self.setting, header.version, tile_rows), *encoder.side_chunks, *streams]
        return Container(header, chunks).to_bytes()

    def decoded(self) -> np.ndarray:
        """Return the pixels that a decoder would make of this candidate's symbols, without any texture."""
        original = self.encoder.picture.pixels
        return self.encoder.transforms.synthesise(self.symbols, self.setting, np.empty(original.shape, original.dtype))

    def displayed(self) -> np.ndarray:
        """Return the pixels that a decoder would make of this candidate's file, with its texture if it has any."""
        if self.encoder.texture is None:
            return self.decoded()
        from ..bitstream.texture_chunk import add_texture

        chunks, picture = self._textured
        return add_texture(chunks[-1].payload, picture, self.encoder.texture)


class PictureEncoder:
    """Encodes one picture with one tune, at as many qualities and efforts as a search asks for."""

    def __init__(
        self,
        transforms: Transforms,
        picture: Picture,
        side_chunks: list[Chunk],
        tune: int = 0,
        cache_latents: bool = False,
        rate_weight: float = RATE_WEIGHT,
        texture: CheckpointPath = None,
    ) -> None:
        """Prepare to encode `picture` with the networks in `transforms`, for the tune with this index in `TUNES`.

        `side_chunks`, such as alpha and metadata, go into each file as they are. `cache_latents` keeps the analysis's
        results for nearby qualities, which speeds up a search and costs memory. `rate_weight` is that of the trellis's
        search. `texture` is the path of a texture checkpoint, if each file is to have that layer.
        """
        self.transforms = transforms
        self.picture = picture
        self.side_chunks = side_chunks
        self.tune = tune
        self.texture = texture
        self._rate_weight = rate_weight
        luma, chroma = load_branch_encoders(transforms.network)
        self.branches = [luma, chroma] if has_colour(picture.pixels) else [luma]
        self._cache_latents = cache_latents
        #: Each band's latents, by the band's first row, and the quality at which they were made.
        self._cached_latents: dict[int, list[np.ndarray]] = {}
        self._cached_quality = -np.inf

    def encode(self, quality: float, effort: int = DEFAULT_EFFORT) -> Candidate:
        """Choose the picture's symbols at a `quality` from 0 to 100. An `effort` above the default refines them."""
        setting = Setting.from_quality(quality, self.tune)
        candidate = Candidate(self, setting, self._analyse_and_quantise(quality, setting))
        return candidate if effort <= DEFAULT_EFFORT else self._refine(candidate, effort)

    def _analysers(self) -> Sequence[Analyser]:
        """Return the analysis of each branch that the picture needs: in numpy and C on a CPU, or else in torch."""
        if self.transforms.device == CPU:
            return [branch.analysis for branch in self.branches]
        return self.transforms.torch.analysis[: len(self.branches)]

    def _analyse_and_quantise(self, quality: float, setting: Setting) -> Symbols:
        """Return the picture's symbols at the quality and tune of `setting`, working band by band.

        `quality` is the same quality on the user's scale of 0 to 100, and decides whether cached latents still serve.
        """
        network = self.transforms.network
        shape = latent_shape(self.picture.height, self.picture.width)
        branch_settings = network.settings.branches[: len(self.branches)]
        symbols = [np.empty((*shape, settings.channels), np.int16) for settings in branch_settings]
        if abs(quality - self._cached_quality) > _REUSE_POINTS:
            self._cached_latents = {}
            self._cached_quality = quality

        def quantise_band(rows: slice, analyse_band: Callable[[], list[np.ndarray]]) -> None:
            """Fill these `rows` of `symbols`, from cached latents or else from those that `analyse_band` computes."""
            latents = self._cached_latents.get(rows.start) or analyse_band()
            if self._cache_latents:
                self._cached_latents[rows.start] = latents
            quantised = in_threads(lambda branch: branch.quantise(latents, setting, self._rate_weight), self.branches)
            for branch_symbols, band_symbols in zip(symbols, quantised, strict=True):
                branch_symbols[rows] = band_symbols

        matrix = network.colour_matrices[setting.tune]
        reach = network.settings.analysis_reach
        bands = analyse_in_bands(self._analysers(), reach, matrix, self.picture.pixels, setting)
        in_threads(lambda band: quantise_band(*band), bands, "analysing")
        return symbols

    def _refine(self, initial: Candidate, effort: int) -> Candidate:
        """Search at this `effort` for symbols that beat `initial` in rate and distortion, and return the better."""
        from .distortion import distortion_bits  # It needs torch, which the default effort must not load.

        refine = ENCODER_VERSIONS[self.transforms.network.version].import_refiner()
        model = self.transforms.torch
        pixels = self.picture.pixels
        setting = initial.setting
        refined = Candidate(self, setting, model.run(lambda: refine(model, pixels, initial.symbols, setting, effort)))

        def cost(candidate: Candidate) -> float:
            """Return a candidate's rate-distortion cost in bits: its file's size, plus its weighted distortion."""
            decoded = candidate.decoded()
            return 8 * len(candidate.data) + model.run(lambda: distortion_bits(model, pixels, decoded, setting))

        return min(initial, refined, key=cost)
