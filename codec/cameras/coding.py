"""The interface of a camera coding. To add one, subclass `CameraCoding` and list it in `registry.py`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ...base.errors import TriptychError
from ...formats.fields import FieldReader
from ..entropy import Coder

if TYPE_CHECKING:
    from .segments import SensorStream
    from .tiff_image import TiffImage

#: The rows and columns of a rectangle of samples.
Shape = tuple[int, int]
#: Two-dimensional arrays of integers. A coding of a sensor's samples has one, in `uint16`, of its segment's shape.
#: A transform coding has one for each subband. Version 1 of the pack holds only the first kind.
Planes = tuple[np.ndarray, ...]
#: Whatever the camera's encoder was free to do otherwise, such as an escape where a short code would serve.
#: Each coding has a type of its own for them, and nobody else looks inside. None if the planes alone give the bytes.
Choices = Any


@dataclass(frozen=True)
class SegmentContent:
    """What the bytes of one strip or tile hold: all that is needed to write them again."""

    planes: Planes
    choices: Choices = None


class UnknownCodingError(TriptychError):
    """A file's samples are in a coding that is not supported. The argument names that coding for the user."""

    def __init__(self, description: str) -> None:
        """Make the error for a camera coding that is not supported.

        `description` names that coding for the user.
        """
        super().__init__(f"its samples are in a coding that Triptych cannot write ({description})")


class CameraCoding(ABC):
    """One way of turning samples into bytes. An instance is a frozen dataclass of parameters, such as Huffman tables.

    Packing calls `locate` or `locate_in_tiff`, then `read`, and stores the parameters, the planes and the choices.
    Unpacking restores those and calls `write`. So everything but locating and `read` is part of the pack's format, and
    must never change once it is released. Bytes that `write` gets wrong are patched, which is costly if they are many.

    A coding with choices entropy-codes them itself, in up to three steps on one ANS stream:

        code_choices_before -> code_lattice -> (the residual layer codes the planes) -> code_choices_after

    As in `codec.entropy`, each step serves both directions: an encoder passes the values, a decoder passes None, and
    both get the values back.
    """

    #: Identifies the coding in a pack, from version 2 on.
    name: ClassVar[str]
    #: Identifies the coding in a pack of version 1. None for a coding that came later.
    v1_number: ClassVar[int | None] = None
    #: Whether `read` gives choices, for `code_choices_before` and `code_choices_after` to store.
    has_choices: ClassVar[bool] = False
    #: Whether `code_lattice` gives each sample's step and offset. Such a coding has choices, and its one segment covers
    #: the whole mosaic, row by row.
    has_lattice: ClassVar[bool] = False
    #: Whether the planes are no sensor's samples, so that `transcode` codes them, choices included, and not the
    #: residual layer. The segments of one stream must agree in this.
    transcodes: ClassVar[bool] = False

    @classmethod
    def locate(cls, file: bytes) -> "list[SensorStream]":
        """Return the streams in this coding that a camera's whole `file` holds, the sensor's first; or an empty list.

        A wrong guess costs bytes, never exactness, and the caller checks the result against the file's size. Raise
        `TriptychError` to say why a file of this coding cannot be packed. Import slow parsers inside this method, so
        that unpacking does not wait for them.
        """
        return []

    @classmethod
    def locate_in_tiff(cls, image: "TiffImage") -> "SensorStream | None":
        """Return the stream of one `image` of a TIFF-based file if it is in this coding, and otherwise None.

        It is called for each image that is no preview, if no coding's `locate` has claimed the file. `image` is one
        TIFF directory, with its strips or tiles and the whole file's bytes.
        """
        return None

    @classmethod
    @abstractmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the parameters that `to_bytes` wrote. They are untrusted: raise `TriptychError` if they are invalid."""

    @abstractmethod
    def to_bytes(self) -> bytes:
        """Serialise the coding's parameters."""

    @abstractmethod
    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether `length` bytes can hold samples of `shape` (rows, columns) with these parameters.

        No other method gets a shape that has failed this test, so it must refuse all that they cannot handle.
        """

    @abstractmethod
    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the bytes `data` of a strip or tile of `shape` (rows, columns). Raise `TriptychError` if they are bad.

        `data` may go on past the stream's end. The choices must be ones that their entropy coding gives back unchanged.
        """

    @abstractmethod
    def write(self, planes: Planes, choices: Choices) -> bytes:
        """Encode the `planes` and `choices` that `read` gave as the camera did. A damaged pack may give any values.

        The planes are a segment's decoded arrays of integers: its samples, or one array for each wavelet subband.
        """

    def expected_choices(self, planes: Planes) -> Choices:
        """Return choices with which `write` gives a valid stream of any `planes`, as the camera might have made it.

        Salvaging needs them where it has filled in lost samples, which the recorded choices no longer suit.
        """
        return None

    def transcode(self, content: SegmentContent, shape: Shape) -> bytes:
        """Entropy-code the whole `content` of a segment of `shape`. This is called only if `transcodes` is set.

        The content is the decoded planes and the camera's choices, and `shape` is (rows, columns).
        """
        raise NotImplementedError

    def restore(self, data: bytes, shape: Shape) -> SegmentContent:
        """Undo `transcode` for a segment of `shape`. Any `data` must give some content, or raise `TriptychError`.

        `data` is a segment's planes and choices, entropy-coded by the coding itself. `shape` is (rows, columns).
        """
        raise NotImplementedError

    def code_choices_before(self, coder: Coder, shape: Shape, choices: Choices | None) -> Any:
        """Entropy-code the part of the `choices` that helps to predict the samples of a segment of `shape`.

        Return that part, which the later steps get as `early_choices`. A decoder passes None for `choices`.
        """
        return None

    def code_lattice(
        self, coder: Coder, shape: Shape, early_choices: Any, planes: Planes | None, origin: int
    ) -> np.ndarray:
        """Entropy-code which values each sample can take, and return `step + offset` for each, in `uint8` of `shape`.

        A sample is `origin + offset + n * step` for some whole `n`. The step is a power of two, and the offset is less.
        `early_choices` is the result of `code_choices_before`, and a decoder passes None for `planes`. This is called
        only if `has_lattice` is set, and even then not if the residual layer has a value map.
        """
        raise NotImplementedError

    def code_choices_after(self, coder: Coder, planes: Planes, early_choices: Any, choices: Choices | None) -> Choices:
        """Entropy-code the rest of the `choices`, with the decoded `planes` as context, and return all the choices.

        `early_choices` is the result of `code_choices_before`. A decoder passes None for `choices`.
        """
        return early_choices
