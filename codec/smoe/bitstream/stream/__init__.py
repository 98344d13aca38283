"""Version 2 of the stream: all that its decoder does, in integers. `docs/formats/smoe-stream.md` describes it.

The modules are the references of the headers in `kernels/src/smoe/stream` that have their names.
"""
