"""Resolution, comments, titles and IPTC records. Whatever their source, `Metadata` holds them as a PNG would."""

import dataclasses
import struct
import zlib
from dataclasses import dataclass
from fractions import Fraction

from ...base.errors import TriptychError
from ...base.limits import MAX_METADATA_BYTES
from ..fields import inflate
from ..picture import Metadata, PngChunks
from ..tiff import Directory, Field, Tag, Type, read_directory, shorts

INCH, CENTIMETRE, METRE = 0.0254, 0.01, 1.0
COMMENT = "Comment"
#: ImageMagick's way, which exiftool and exiv2 read too.
_IPTC = "Raw profile type iptc"
_TIFF_UNITS = {1: None, 2: INCH, 3: CENTIMETRE}
#: The PNG keywords that TIFF and EXIF have tags for.
_TAGS = {"Title": 269, "Description": 270, "Software": Tag.SOFTWARE, "Author": 315, "Copyright": 33432}
_MAX_DENSITY = (1 << 31) - 1
_HEX_LINE = 72
#: Among Photoshop's resources. The digest describes the IPTC records, and says nothing of its own.
IPTC_RESOURCE, _DIGEST_RESOURCE = 0x404, 0x425


@dataclass(frozen=True)
class Resolution:
    """Pixels in a metre; or, unless it is `absolute`, only the ratio of the two."""

    across: int
    down: int
    absolute: bool

    @classmethod
    def of(cls, across: float, down: float, unit: float | None) -> "Resolution | None":
        """From the pixels in a `unit` of so many metres. None if that says nothing."""
        if not (0 < across < _MAX_DENSITY and 0 < down < _MAX_DENSITY) or (unit is None and across == down):
            return None
        if unit is None:
            whole = Fraction(across / down).limit_denominator(1000).as_integer_ratio()
        else:
            whole = round(across / unit), round(down / unit)
        return cls(*whole, unit is not None) if 0 < min(whole) <= max(whole) <= _MAX_DENSITY else None

    @classmethod
    def of_tags(cls, tags: Directory) -> "Resolution | None":
        across = tags.numbers(Tag.X_RESOLUTION, 0)[0]
        unit = _TIFF_UNITS.get(tags.integer(Tag.RESOLUTION_UNIT, 2))
        return cls.of(float(across), float(tags.numbers(Tag.Y_RESOLUTION, across)[0]), unit)

    @classmethod
    def stated(cls, metadata: Metadata) -> "Resolution | None":
        """In the file's own place for it, or else in its EXIF."""
        if len(payload := dict(metadata.text_chunks).get(b"pHYs", b"")) != 9:
            return cls.of_tags(read_directory(metadata.exif))
        across, down, absolute = struct.unpack(">II?", payload)
        return cls.of(across, down, METRE if absolute else None)

    @property
    def per_inch(self) -> tuple[float, float]:
        """Whole numbers where the metric ones are the nearest to those; only the ratio, unless it is absolute."""

        def inches(density: int) -> float:
            whole = round(density * INCH)
            return whole if round(whole / INCH) == density else round(density * INCH, 4)

        return (inches(self.across), inches(self.down)) if self.absolute else (self.across, self.down)

    @property
    def fields(self) -> dict[int, Field]:
        across, down = (Field.of(Type.RATIONAL, [round(each, 2 if each < 1 << 24 else 0)]) for each in self.per_inch)
        return {Tag.X_RESOLUTION: across, Tag.Y_RESOLUTION: down, Tag.RESOLUTION_UNIT: shorts(1 + self.absolute)}


def resolution_chunks(resolution: Resolution | None) -> PngChunks:
    return ((b"pHYs", struct.pack(">II?", *dataclasses.astuple(resolution))),) if resolution else ()


def with_resolution(metadata: Metadata) -> Metadata:
    """With a `pHYs` chunk, if only its EXIF gives the resolution."""
    if b"pHYs" in dict(metadata.text_chunks):
        return metadata
    return dataclasses.replace(
        metadata, text_chunks=resolution_chunks(Resolution.stated(metadata)) + metadata.text_chunks
    )


def comment_chunks(comments: list[bytes]) -> tuple[PngChunks, list[str]]:
    """From UTF-8, or else Latin-1; and the name of what is no text."""
    texts, chunks = [each.rstrip(b"\0") for each in comments], []
    for text in (each for each in texts if each and b"\0" not in each):
        is_utf8 = not text.isascii() and text.decode(errors="ignore").encode() == text
        chunks.append((b"iTXt" if is_utf8 else b"tEXt", COMMENT.encode() + bytes(5 if is_utf8 else 1) + text))
    return tuple(chunks), ["a binary comment"] * any(b"\0" in each for each in texts)


def iptc_chunks(records: bytes) -> PngChunks:
    digits = records.hex()
    lines = ["", "iptc", f"{len(records):8}", *(digits[at : at + _HEX_LINE] for at in range(0, len(digits), _HEX_LINE))]
    return ((b"zTXt", _IPTC.encode() + bytes(2) + zlib.compress("\n".join([*lines, ""]).encode())),) if records else ()


def text_of(name: bytes, payload: bytes) -> bytes:
    """What a `tEXt`, `zTXt` or `iTXt` chunk says, in its own encoding."""
    text, compressed = payload.partition(b"\0")[2], name == b"zTXt"
    if name == b"iTXt":
        text, compressed = text[2:].split(b"\0", 2)[-1], text[:1] == b"\1"
    elif compressed:
        text = text[1:]
    return inflate(text, MAX_METADATA_BYTES, "a PNG's text") if compressed else text


def raw_profile(text: bytes) -> bytes:
    """A name, a length, and then hexadecimal digits."""
    return bytes.fromhex(b"".join(text.split()[2:]).decode())


def _photoshop_resources(block: bytes) -> dict[int, bytes]:
    """By their numbers."""
    found, place = {}, 0
    while block.startswith(b"8BIM", place) and place + 12 <= len(block):
        start = place + 12 + block[place + 6] // 2 * 2
        size = int.from_bytes(block[start - 4 : start])
        found[int.from_bytes(block[place + 4 : place + 6])] = block[start : start + size]
        place = start + size + size % 2
    return found


def iptc_in(block: bytes) -> tuple[bytes, list[str]]:
    """The IPTC records among Photoshop's resources, and the name of the rest."""
    resources = _photoshop_resources(block)
    others = resources.keys() - {IPTC_RESOURCE, _DIGEST_RESOURCE} or (block and not resources)
    return resources.get(IPTC_RESOURCE, b""), ["Photoshop records"] * bool(others)


@dataclass
class Texts:
    """A picture's text chunks, sorted for a format that has no such chunks."""

    fields: dict[int, Field]
    #: UTF-8.
    comments: list[bytes]
    iptc: bytes
    left_out: list[str]

    @classmethod
    def of(cls, metadata: Metadata) -> "Texts":
        """What the EXIF block says already is not said again."""
        texts, said = cls({}, [], b"", []), read_directory(metadata.exif)
        for name, payload in metadata.text_chunks:
            if name == b"tIME":
                texts._add_date(payload, said)
            elif name != b"pHYs":
                keyword = payload.partition(b"\0")[0].decode("latin-1")
                try:
                    texts._add(keyword, text_of(name, payload), "utf-8" if name == b"iTXt" else "latin-1", said)
                except (TriptychError, ValueError):
                    texts.left_out.append(f"the text {keyword!r}")
        return texts

    def _add_date(self, payload: bytes, said: Directory) -> None:
        if len(payload) == 7 and not said.text(Tag.DATE_CHANGED):
            date = "{:04}:{:02}:{:02} {:02}:{:02}:{:02}".format(*struct.unpack(">H5B", payload))
            self.fields[Tag.DATE_CHANGED] = Field.of_text(date)
        else:
            self.left_out.append("the PNG's date")

    def _add(self, keyword: str, stored: bytes, encoding: str, said: Directory) -> None:
        text, tag = stored.decode(encoding), _TAGS.get(keyword, 0)
        if keyword == COMMENT:
            self.comments.append(text.encode())
        elif keyword == _IPTC:
            block = raw_profile(stored)
            self.iptc, others = iptc_in(block) if block.startswith(b"8BIM") else (block, [])
            self.left_out += others
        elif tag and not said.text(tag) and tag not in self.fields:
            self.fields[tag] = Field.of_text(text)
        elif not tag or said.text(tag) != text.strip():
            self.left_out.append(f"the text {keyword!r}")
