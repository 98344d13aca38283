"""Everything that the slic format defines, which is all that a decoder must do. It never imports `encoder`.

`versions.py` lists the parts in which the format's versions differ. `docs/formats/slic.md` describes the format.
"""
