"""The Huffman tables that cameras use without storing them. A pack holds the ones that it needs."""

from ..bitstream.huffman import Table

#: By bits: lossless; lossy; and lossy after the split.
NIKON = {
    12: (
        Table.of("", "05", "04060307", "0208", "010900", "0a", "0b0c"),
        Table.of("", "05", "0403060207", "01", "00", "08", "09", "0b", "0a", "0c00"),
        Table.of("", "39", "5a38271605", "04", "03", "02", "01", "00", "0b", "0c0c"),
    ),
    14: (
        Table.of("", "07", "06080509", "040a", "030b", "0c0200", "01", "0d0e"),
        Table.of("", "05", "06040708", "030902", "01", "00", "0a", "0b", "0c", "0d0e"),
        Table.of("", "08", "5c4b3a2907", "06", "05", "04", "03", "02", "01", "00", "0d0e"),
    ),
}
#: For the first Pentax cameras; later ones have theirs in the maker note.
PENTAX = Table.of("", "0304", "020501", "06", "00", "07", "08", "09", "0a", "0b0c")

#: By the number that a CRW gives: the table for the first value of a block, and that for the others.
CANON = (
    (
        Table.of("", "04", "03050602", "0701", "080900", "0a", "0bff"),
        Table.of(
            *("", "0304", "0205", "0106", "07", "08121311", "1409", "15", "2200"),
            *("21160af023", "17", "24", "", "", ""),
            "31321819332541344235513637382979261a3956572827525558437659775461f9717875969749b753d774b698474895"
            "699991fab868b5b9d6f7d86746459489f881d5f6b488b12a4472d98766d4f53aa773a9a88662c765c8c9a1f4d1e95a92"
            "85a6e793e8c1c67a64e14a6ae6b3f1d3a58ab29aba84a463e5c5f3d2c482aadae4f2ca83a3a2c3eac2e2e3",
        ),
    ),
    (
        Table.of("", "0302", "0401", "050006", "07", "09", "08", "0a", "0bff"),
        Table.of(
            *("", "0203", "0104", "05", "12110613", "07", "08142209", "21", "002315"),
            *("31320a", "16", "", "", "", ""),
            "f0243341421917251851344352293561397162365326381a37812791795545287259a1b144695458d1fa57e1f1b94947"
            "636af95646a82a4a78993a75748665c176b696d68985c9f595b4c7f78a97b873b7d8d987a77a488284eaf4a6c55a94a4"
            "c692c368b5c8e4e5e6e9a2a3e3c2666793aad4d5e7f8889ad777c464e298a5cadae8f3f6a9b2b3f2d283bad3",
        ),
    ),
    (
        Table.of("", "", "060507040803", "090200", "0a", "01", "0bff"),
        Table.of(
            *("", "", "040503060207", "0108", "09", "121314", "11150a", "1617", "f000222118"),
            *("23", "1924", "3231", "2533383734353639", "79575859285678274129", ""),
            "77264276991a559897f94854968947b749fa7568b66769b9b8d852d788b5745146d9f83ad687457a95d5f686b4a99453"
            "2aa843f5f7d466a75a448ac9e8c8e79a6a734a61c7f4c665e972e6719193a6da928562f3c5b2a484ba64a5b3d281e5d3"
            "aac4caf2b1e4d18363eac3e282f1a3c2a1c1e3a2e1",
        ),
    ),
)
