"""The codings in which cameras store their sensor data. Nothing here knows how a pack is laid out.

`coding` defines what a coding provides, `registry` lists the codings, and `locate_streams` finds them in a file.
"""
