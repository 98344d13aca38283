"""Resolution, comments, titles and IPTC records. Whatever their source, `Metadata` holds them as a PNG would."""

import dataclasses
import struct
import zlib
from dataclasses import dataclass
from fractions import Fraction

from ...base.errors import TriptychError
from ...base.limits import MAX_METADATA_BYTES
from .. import exif
from ..fields import inflate
from ..picture import Metadata, PngChunks
from ..tiff import Directory, Field, Tag, Type, read_directory, shorts, write_tiff

#: Units of length, in metres.
INCH, CENTIMETRE, METRE = 0.0254, 0.01, 1.0
#: The values of TIFF's resolution unit.
TIFF_NO_UNIT, _TIFF_INCH, _TIFF_CENTIMETRE = 1, 2, 3
_TIFF_UNITS = {TIFF_NO_UNIT: None, _TIFF_INCH: INCH, _TIFF_CENTIMETRE: CENTIMETRE}
_MAX_DENSITY = (1 << 31) - 1
#: The payload of a `pHYs` chunk: pixels across and down, and whether they count per metre.
_PHYS = struct.Struct(">II?")
#: The payload of a `tIME` chunk: year, month, day, hour, minute and second.
_TIME = struct.Struct(">H5B")

_COMMENT_KEYWORD = "Comment"
#: ImageMagick's way to store IPTC records, which exiftool and exiv2 read too.
_IPTC_KEYWORD = "Raw profile type iptc"
_HEX_DIGITS_PER_LINE = 72
#: The PNG keywords that TIFF and EXIF have tags for.
_KEYWORD_TAGS = {"Title": 269, "Description": 270, "Software": Tag.SOFTWARE, "Author": 315, "Copyright": 33432}
#: What follows the keyword's NUL in an `iTXt` chunk that is not compressed and names no language.
PLAIN_ITXT_FIELDS = bytes(4)

#: The number of the Photoshop resource that holds IPTC records.
IPTC_RESOURCE = 0x404
#: The resource with a hash of those records, which says nothing of its own.
_DIGEST_RESOURCE = 0x425
#: A resource's signature, number, empty name and length.
_MIN_RESOURCE_BYTES = 12


@dataclass(frozen=True)
class Resolution:
    """A picture's pixel density in both directions, as PNG states it."""

    across: int
    down: int
    #: Whether these are pixels per metre. If not, only their ratio has a meaning.
    absolute: bool

    @classmethod
    def of(cls, across: float, down: float, unit: float | None) -> "Resolution | None":
        """Make a resolution from the pixels across and down in one `unit`, a length in metres or None for no unit.

        The result is None if the numbers are out of range, or say only that the pixels are square.
        """
        if not (0 < across < _MAX_DENSITY and 0 < down < _MAX_DENSITY):
            return None
        if unit is not None:
            densities = round(across / unit), round(down / unit)
        elif across != down:
            densities = Fraction(across / down).limit_denominator(1000).as_integer_ratio()
        else:
            return None
        return cls(*densities, unit is not None) if 0 < min(densities) <= max(densities) <= _MAX_DENSITY else None

    @classmethod
    def of_tags(cls, tags: Directory) -> "Resolution | None":
        """Return the resolution that a TIFF or EXIF directory states, or None."""
        across = tags.numbers(Tag.X_RESOLUTION, 0)[0]
        down = tags.numbers(Tag.Y_RESOLUTION, across)[0]
        unit = _TIFF_UNITS.get(tags.integer(Tag.RESOLUTION_UNIT, _TIFF_INCH))
        return cls.of(float(across), float(down), unit)

    @classmethod
    def of_metadata(cls, metadata: Metadata) -> "Resolution | None":
        """Return the resolution that a picture's `pHYs` chunk states, or else its EXIF, or None."""
        payload = dict(metadata.text_chunks).get(b"pHYs", b"")
        if len(payload) != _PHYS.size:
            return cls.of_tags(read_directory(metadata.exif))
        across, down, absolute = _PHYS.unpack(payload)
        return cls.of(across, down, METRE if absolute else None)

    @property
    def per_inch(self) -> tuple[float, float]:
        """The pixels per inch, across and down. If the resolution is not absolute, these are only its ratio."""
        if not self.absolute:
            return self.across, self.down
        return _per_inch(self.across), _per_inch(self.down)

    @property
    def fields(self) -> dict[int, Field]:
        """The three TIFF fields that state this resolution."""
        # The numerator must fit 32 bits, which leaves a very large density no room for hundredths.
        across, down = (round(density, 2 if density < 1 << 24 else 0) for density in self.per_inch)
        return {
            Tag.X_RESOLUTION: Field.of(Type.RATIONAL, [across]),
            Tag.Y_RESOLUTION: Field.of(Type.RATIONAL, [down]),
            Tag.RESOLUTION_UNIT: shorts(_TIFF_INCH if self.absolute else TIFF_NO_UNIT),
        }


def _per_inch(per_metre: int) -> float:
    """Convert pixels per metre to pixels per inch, giving a whole number where that converts back to the same."""
    nearest = round(per_metre * INCH)
    return nearest if round(nearest / INCH) == per_metre else round(per_metre * INCH, 4)


def resolution_chunks(resolution: Resolution | None) -> PngChunks:
    """Return the `pHYs` chunk that states `resolution`, or no chunk for None."""
    if resolution is None:
        return ()
    return ((b"pHYs", _PHYS.pack(resolution.across, resolution.down, resolution.absolute)),)


def with_resolution(metadata: Metadata) -> Metadata:
    """Return `metadata` with a `pHYs` chunk added, if only its EXIF gives the resolution."""
    if b"pHYs" in dict(metadata.text_chunks):
        return metadata
    added = resolution_chunks(Resolution.of_metadata(metadata))
    return dataclasses.replace(metadata, text_chunks=added + metadata.text_chunks)


def comment_chunks(comments: list[bytes]) -> tuple[PngChunks, list[str]]:
    """Convert a file's `comments`, in UTF-8 or else Latin-1, to PNG's text chunks.

    A comment with a NUL inside is no text and is dropped. The second result names any such loss, for a warning.
    """
    keyword = _COMMENT_KEYWORD.encode() + b"\0"
    chunks = []
    left_out = []
    for comment in comments:
        text = comment.rstrip(b"\0")
        needs_utf8 = not text.isascii() and text.decode(errors="ignore").encode() == text
        if b"\0" in text:
            left_out = ["a binary comment"]
        elif needs_utf8:
            chunks.append((b"iTXt", keyword + PLAIN_ITXT_FIELDS + text))
        elif text:
            chunks.append((b"tEXt", keyword + text))
    return tuple(chunks), left_out


def iptc_chunks(records: bytes) -> PngChunks:
    """Return the `zTXt` chunk that holds IPTC `records` as ImageMagick's hexadecimal text, or none for no records."""
    if not records:
        return ()
    digits = records.hex()
    lines = [digits[start : start + _HEX_DIGITS_PER_LINE] for start in range(0, len(digits), _HEX_DIGITS_PER_LINE)]
    text = "\n".join(["", "iptc", f"{len(records):8}", *lines, ""])
    # A NUL ends the keyword, and a zero names the compression method.
    return ((b"zTXt", _IPTC_KEYWORD.encode() + bytes(2) + zlib.compress(text.encode())),)


def chunk_text(name: bytes, payload: bytes) -> bytes:
    """Return the text in the `payload` of a PNG chunk whose `name` is `tEXt`, `zTXt` or `iTXt`.

    The text is decompressed, but stays in the chunk's own encoding.
    """
    _, _, text = payload.partition(b"\0")
    is_compressed = name == b"zTXt"
    if name == b"iTXt":
        # A compression flag and method come first, then a language and a translated keyword that each end with a NUL.
        is_compressed = text[:1] == b"\1"
        text = text[2:].split(b"\0", 2)[-1]
    elif is_compressed:
        text = text[1:]
    return inflate(text, MAX_METADATA_BYTES, "a PNG's text") if is_compressed else text


def decode_raw_profile(text: bytes) -> bytes:
    """Return the bytes in one of ImageMagick's "raw profile" texts: a name, a length, and then hexadecimal digits."""
    return bytes.fromhex(b"".join(text.split()[2:]).decode())


def _photoshop_resources(block: bytes) -> dict[int, bytes]:
    """Split a block of Photoshop image resources into each one's data, by its number."""
    resources = {}
    offset = 0
    while block.startswith(b"8BIM", offset) and offset + _MIN_RESOURCE_BYTES <= len(block):
        resource_number = int.from_bytes(block[offset + 4 : offset + 6])
        name_length = block[offset + 6]
        # The name with its length byte, and the data, are each padded to an even size.
        start = offset + _MIN_RESOURCE_BYTES + name_length // 2 * 2
        size = int.from_bytes(block[start - 4 : start])
        resources[resource_number] = block[start : start + size]
        offset = start + size + size % 2
    return resources


def extract_iptc(block: bytes) -> tuple[bytes, list[str]]:
    """Return the IPTC records in a block of Photoshop image resources, and a warning's name for the rest, if any."""
    resources = _photoshop_resources(block)
    has_others = resources.keys() - {IPTC_RESOURCE, _DIGEST_RESOURCE}
    is_unreadable = block and not resources
    return resources.get(IPTC_RESOURCE, b""), ["Photoshop records"] if has_others or is_unreadable else []


@dataclass
class Texts:
    """A picture's text chunks, sorted for a format that has no such chunks."""

    #: The texts that TIFF and EXIF have tags for.
    fields: dict[int, Field]
    #: In UTF-8.
    comments: list[bytes]
    iptc: bytes
    #: The names, for a warning, of the texts that fit nowhere.
    left_out: list[str]

    @classmethod
    def of(cls, metadata: Metadata) -> "Texts":
        """Sort the text chunks of `metadata` into tags, comments and IPTC. No tag of its EXIF block is replaced."""
        texts = cls(fields={}, comments=[], iptc=b"", left_out=[])
        exif_tags = read_directory(metadata.exif)
        for name, payload in metadata.text_chunks:
            if name == b"tIME":
                texts._add_date(payload, exif_tags)
            elif name != b"pHYs":
                keyword = payload.partition(b"\0")[0].decode("latin-1")
                encoding = "utf-8" if name == b"iTXt" else "latin-1"
                try:
                    texts._add_text(keyword, chunk_text(name, payload), encoding, exif_tags)
                except (TriptychError, ValueError):
                    texts.left_out.append(f"the text {keyword!r}")
        return texts

    def _add_date(self, payload: bytes, exif_tags: Directory) -> None:
        """Turn the `payload` of a `tIME` chunk into TIFF's date tag, unless the picture's `exif_tags` have one."""
        if len(payload) == _TIME.size and not exif_tags.text(Tag.DATE_CHANGED):
            date = "{:04}:{:02}:{:02} {:02}:{:02}:{:02}".format(*_TIME.unpack(payload))
            self.fields[Tag.DATE_CHANGED] = Field.of_text(date)
        else:
            self.left_out.append("the PNG's date")

    def _add_text(self, keyword: str, stored: bytes, encoding: str, exif_tags: Directory) -> None:
        """File one PNG text, the bytes `stored` in `encoding`, by its `keyword`: as a comment, as IPTC, or as a tag.

        It counts as left out if it has no free tag, unless the picture's `exif_tags` already say the same.
        """
        text = stored.decode(encoding)
        tag = _KEYWORD_TAGS.get(keyword)
        if keyword == _COMMENT_KEYWORD:
            self.comments.append(text.encode())
        elif keyword == _IPTC_KEYWORD:
            self.iptc = decode_raw_profile(stored)
            if self.iptc.startswith(b"8BIM"):
                self.iptc, left_out = extract_iptc(self.iptc)
                self.left_out += left_out
        elif tag and not exif_tags.text(tag) and tag not in self.fields:
            self.fields[tag] = Field.of_text(text)
        elif not tag or exif_tags.text(tag) != text.strip():
            self.left_out.append(f"the text {keyword!r}")


def exif_with_texts(metadata: Metadata) -> tuple[bytes, list[str]]:
    """Return the EXIF block for a format that has only EXIF and XMP, and the names of what fits neither, for a warning.

    The block states the orientation, and also holds the resolution and those texts for which EXIF has tags.
    """
    texts = Texts.of(metadata)
    block = exif.with_orientation(metadata.exif, metadata.orientation)
    fields = dict(texts.fields)
    resolution = Resolution.of_metadata(metadata)
    if resolution and resolution != Resolution.of_tags(read_directory(block)):
        fields |= resolution.fields
    if fields:
        block = write_tiff(exif.with_pinned_maker_note(read_directory(block)).changed(fields))
    is_lost = {"comments": texts.comments, "IPTC": texts.iptc}
    return block, [name for name, lost in is_lost.items() if lost] + texts.left_out
