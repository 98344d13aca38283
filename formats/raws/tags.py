"""The numbers of DNG's tags, and the groups of tags that the readers and the writer treat alike."""

from enum import IntEnum

from ..tiff import Tag


class DngTag(IntEnum):
    """Tags of the DNG specification. Those that plain TIFF files use too are in `tiff.Tag`."""

    CFA_DIMENSIONS = 33421
    CFA_PATTERN = 33422
    BACKWARD_VERSION = 50707
    UNIQUE_CAMERA_MODEL = 50708
    CFA_PLANE_COLOUR = 50710
    CFA_LAYOUT = 50711
    LINEARISATION_TABLE = 50712
    BLACK_DIMENSIONS = 50713
    BLACK_LEVEL = 50714
    #: `BlackLevelDeltaH` and `BlackLevelDeltaV`: what each column and each row adds to the black level.
    BLACK_OF_COLUMNS = 50715
    BLACK_OF_ROWS = 50716
    WHITE_LEVEL = 50717
    DEFAULT_SCALE = 50718
    CROP_ORIGIN = 50719
    CROP_SIZE = 50720
    COLOUR_MATRIX = 50721
    ANALOG_BALANCE = 50727
    AS_SHOT_NEUTRAL = 50728
    AS_SHOT_WHITE = 50729
    BASELINE_EXPOSURE = 50730
    PRIVATE_DATA = 50740
    MAKER_NOTE_SAFETY = 50741
    ILLUMINANT = 50778
    UNIQUE_ID = 50781
    ORIGINAL_RAW_FILE = 50828
    ACTIVE_AREA = 50829
    MASKED_AREAS = 50830
    AS_SHOT_ICC_PROFILE = 50831
    CURRENT_ICC_PROFILE = 50833
    PREVIEW_COLOUR_SPACE = 50970
    OPCODE_LIST_1 = 51008
    OPCODE_LIST_2 = 51009
    OPCODE_LIST_3 = 51022
    NOISE_PROFILE = 51041
    BASELINE_EXPOSURE_OFFSET = 51109
    USER_CROP = 51125
    GAIN_TABLE = 52525
    GAIN_TABLE_2 = 52544


#: DNG's codes for filter colours. Sony's emerald has none; Adobe calls it cyan.
COLOUR_CODES = {"R": 0, "G": 1, "B": 2, "C": 3, "E": 3, "M": 4, "Y": 5, "W": 6}
OPCODE_LISTS = (DngTag.OPCODE_LIST_1, DngTag.OPCODE_LIST_2, DngTag.OPCODE_LIST_3)
#: `IlluminantData1` to `IlluminantData3`, which describe the light sources of a custom calibration.
ILLUMINANT_DATA = (52533, 52534, 52535)
#: `SubTileBlockSize`, `RowInterleaveFactor` and `ColumnInterleaveFactor`, which reorder the stored samples.
INTERLEAVING = (50974, 50975, 52547)

#: Tags that say how a file stores its samples and previews, and so do not hold for another file.
STORAGE_TAGS = frozenset(
    {*range(Tag.SUBFILE_TYPE, Tag.COMPRESSION + 1), Tag.PHOTOMETRIC, Tag.PLANAR_CONFIGURATION, Tag.PREDICTOR}
    | {Tag.SAMPLES_PER_PIXEL, Tag.SAMPLE_FORMAT, *INTERLEAVING}
    | {Tag.STRIP_OFFSETS, Tag.ROWS_PER_STRIP, Tag.STRIP_BYTE_COUNTS, *range(Tag.TILE_WIDTH, Tag.TILE_BYTE_COUNTS + 1)}
    | {266, 280, 281, 288, 289, 320, 338}  # Fill order, range of the samples, free space, palette, extra samples.
    | {347, *range(512, 522), *range(529, 533), 52553, 52554, 52555}  # JPEG's and JPEG XL's settings.
    | {*range(50966, 50972), 51112, 51113, 51114}  # How the previews were made.
    | {DngTag.UNIQUE_ID, 50972, 50973, 51111}  # Digests.
)
#: Tags that describe the picture data of the directory that they stand in.
SENSOR_TAGS = frozenset(
    {DngTag.CFA_DIMENSIONS, DngTag.CFA_PATTERN, *range(DngTag.CFA_PLANE_COLOUR, DngTag.CROP_SIZE + 1), *OPCODE_LISTS}
    | {DngTag.ACTIVE_AREA, DngTag.MASKED_AREAS, DngTag.NOISE_PROFILE, DngTag.GAIN_TABLE}
    | {50733, 50737, 50738, 50780, DngTag.USER_CROP}  # Green split, chroma blur, anti-aliasing, best scale.
)

#: Sony's corrections for vignetting, chromatic aberration and distortion. Each has a switch and a curve.
SONY_LENS_TAGS = (0x7031, 0x7032, 0x7034, 0x7035, 0x7036, 0x7037)
#: Fujifilm's corrections for distortion, chromatic aberration and vignetting.
_FUJIFILM_LENS_TAGS = (0xF00B, 0xF00F, 0xF010)
_NIKON_LENS_TAG = 0xC7D5
#: The lens corrections that makers store in the directory of the samples.
LENS_TAGS = (*SONY_LENS_TAGS, *_FUJIFILM_LENS_TAGS, _NIKON_LENS_TAG)

# The texts below are entries of `RawImage.left_out`. Sidecars store them, so their words must not change.
#: Neither the file nor LibRaw has the camera's colour matrix.
NO_MATRIX = "a colour matrix (none is known for this camera, and Adobe's programs need one)"
#: The records could not be told from the samples, or the sidecar was too small for them.
NO_RECORDS = "the camera's own records"
#: The sidecar was too small for the maker note.
NO_MAKER_NOTE = "the maker note and private data"
