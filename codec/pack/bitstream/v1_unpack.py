"""From an exact pack of version 1 to the camera's file: its non-sensor bytes, with the pictures between them."""

import numpy as np

from ....formats.container import Container
from ....formats.raws.records import Span
from ...common.weights import CheckpointPath, checkpoint_to_decode
from ...rawmeta.bitstream.residual import load_residual
from .layout import check_spans_hold, non_sensor_spans, scatter
from .picture import CodedPicture, GuideSources
from .v1_container import V1Container


def parse_pictures(pack: V1Container, max_pixels: int) -> tuple[list[CodedPicture], list[Span]]:
    """Return the coded pictures of the exact `pack`, and the ranges of the raw that its non-sensor bytes fill.

    A picture of more than `max_pixels` pixels is refused. `pack` is of version 1, and its non-sensor bytes are all
    those of the raw outside its coded pictures.
    """
    containers = [Container(pack.container.header, chunks) for chunks in pack.pictures]
    pictures = [CodedPicture.parse(container, pack.raw.size, max_pixels) for container in containers]
    spans = non_sensor_spans((picture.layout for picture in pictures), pack.raw.size)
    check_spans_hold(spans, len(pack.non_sensor_bytes) - pack.jpeg_size)
    return pictures, spans


def rebuild_raw(pack: V1Container, checkpoint: CheckpointPath, max_pixels: int) -> bytes:
    """Return the camera's file that the exact `pack` stands for. The caller must check its SHA-256.

    `checkpoint` is the path of the weights that it was packed with, or None for shipped ones. A picture or guide of
    more than `max_pixels` pixels is refused.
    """
    pictures, spans = parse_pictures(pack, max_pixels)
    if not pictures:
        return pack.non_sensor_bytes[: pack.raw.size]

    network = load_residual(checkpoint_to_decode("rawmeta", pack.container.header.weights_hash, checkpoint))
    decoded: list[np.ndarray] = []
    all_choices = []
    for picture in pictures:
        sources = GuideSources(lambda: pack.preview, decoded.__getitem__, len(decoded), max_pixels)
        samples, choices = picture.decode(network, sources)
        decoded.append(samples)
        all_choices.append(choices)
    # Only now has the pack shown that it holds a file of the size that it claims.
    file = scatter(pack.non_sensor_bytes, spans, pack.raw.size)
    for picture, samples, choices in zip(pictures, decoded, all_choices, strict=True):
        picture.layout.write(samples.reshape(len(samples), -1), choices, file)
    return file.tobytes()
