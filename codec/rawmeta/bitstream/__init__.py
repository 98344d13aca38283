"""Everything that the rawmeta format defines, which is all that a decoder must do. It never imports `encoder`.

A sidecar has up to three layers: the base (`base.py`), and then either the latent (`latent.py`) or the residual layer
(`residual.py`). `docs/formats/sidecar.md` and `docs/formats/residual-layer.md` specify them.
"""
