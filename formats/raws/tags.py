"""DNG's tags, and the kinds into which a source's tags fall."""

from enum import IntEnum

from ..tiff import Tag


class DngTag(IntEnum):
    CFA_DIMENSIONS = 33421
    CFA_PATTERN = 33422
    BACKWARD_VERSION = 50707
    UNIQUE_CAMERA_MODEL = 50708
    CFA_PLANE_COLOUR = 50710
    CFA_LAYOUT = 50711
    LINEARISATION_TABLE = 50712
    BLACK_DIMENSIONS = 50713
    BLACK_LEVEL = 50714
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
    PRIVATE_DATA = 50740
    MAKER_NOTE_SAFETY = 50741
    ILLUMINANT = 50778
    UNIQUE_ID = 50781
    ACTIVE_AREA = 50829
    MASKED_AREAS = 50830
    OPCODE_LIST_1 = 51008
    OPCODE_LIST_2 = 51009
    OPCODE_LIST_3 = 51022
    NOISE_PROFILE = 51041
    GAIN_TABLE = 52525
    GAIN_TABLE_2 = 52544


#: DNG's codes for filter colours. Sony's emerald has none; Adobe calls it cyan.
COLOUR_CODES = {"R": 0, "G": 1, "B": 2, "C": 3, "E": 3, "M": 4, "Y": 5, "W": 6}
OPCODE_LISTS = (DngTag.OPCODE_LIST_1, DngTag.OPCODE_LIST_2, DngTag.OPCODE_LIST_3)
ILLUMINANT_DATA = (52533, 52534, 52535)
#: Sub-tile blocks, and interleaved rows and columns.
INTERLEAVING = (50974, 50975, 52547)

#: Tags that say how a file stores its samples and previews, and so do not hold for another file.
STORAGE_TAGS = frozenset(
    {*range(254, 260), Tag.PHOTOMETRIC, 266, Tag.STRIP_OFFSETS, *range(277, 282), Tag.PLANAR_CONFIGURATION, 288, 289}
    | {Tag.PREDICTOR, 320, *range(322, 326), 338, Tag.SAMPLE_FORMAT, *INTERLEAVING}
    | {347, *range(512, 522), *range(529, 533), 52553, 52554, 52555}  # JPEG's and JPEG XL's settings.
    | {*range(50966, 50972), 51112, 51113, 51114}  # How the previews were made.
    | {DngTag.UNIQUE_ID, 50972, 50973, 51111}  # Digests.
)
#: Tags that describe the picture data of the directory that they stand in.
SENSOR_TAGS = frozenset(
    {DngTag.CFA_DIMENSIONS, DngTag.CFA_PATTERN, *range(DngTag.CFA_PLANE_COLOUR, DngTag.CROP_SIZE + 1), *OPCODE_LISTS}
    | {DngTag.ACTIVE_AREA, DngTag.MASKED_AREAS, DngTag.NOISE_PROFILE, DngTag.GAIN_TABLE}
    | {50733, 50737, 50738, 50780, 51125}  # Green split, chroma blur, anti-aliasing, best scale, user crop.
)

#: Lens corrections that makers keep beside the samples. Sony's: vignetting, aberration and distortion, each a switch
#: and a curve. Fujifilm's: distortion, aberration and vignetting. Nikon's: one block.
SONY_LENS_TAGS = (0x7031, 0x7032, 0x7034, 0x7035, 0x7036, 0x7037)
LENS_TAGS = (*SONY_LENS_TAGS, 0xF00B, 0xF00F, 0xF010, 0xC7D5)

#: What a DNG lacks if neither the file nor LibRaw has its camera's colours.
NO_MATRIX = "a colour matrix (none is known for this camera, and Adobe's programs need one)"
#: What a sidecar lacks if it was too small for them.
NO_RECORDS, NO_MAKER_NOTE = "the camera's own records", "the maker note and private data"
