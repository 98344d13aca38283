"""`--tune texture` on Kodak, judged by a network that had no part in training it or in choosing it."""

import numpy as np
import pytest
import torch
from samples import needs_data, real_files

from triptych.base.errors import TriptychError
from triptych.codec import slic
from triptych.evaluation.peers import PEERS
from triptych.formats.picture_files import read_picture
from triptych.models.resnet import ResNetFeatures
from triptych.models.texture_distance import layer_distances, layer_statistics

#: The judge is this model's ResNet-50 backbone.
JUDGE = "facebook/detr-resnet-50"


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("avif_quality", [30, 48])
def test_texture_is_closer_to_the_source_than_avif_of_its_size(avif_quality):
    try:
        judge = ResNetFeatures(JUDGE)
    except TriptychError as error:
        pytest.skip(str(error))

    def statistics(pixels):
        return layer_statistics(judge(torch.tensor(pixels).permute(2, 0, 1)[None] / 255))

    ratios = {"perceptual": [], "texture": []}
    for path in real_files("kodak/*"):
        source = read_picture(path).pixels
        wanted = statistics(source)
        size, avif = PEERS["avif-iq"].round_trip(source, avif_quality)
        avif_distances = layer_distances(wanted, statistics(avif))[0]
        for tune, found in ratios.items():
            coded = slic.compress(source, bpp=8 * size / source[..., 0].size, tune=tune, lossless=False)
            assert len(coded) <= size
            distances = layer_distances(wanted, statistics(slic.decompress(coded).pixels))[0]
            found.append((distances / avif_distances).numpy())
    for tune, found in ratios.items():
        print(f"AVIF {avif_quality}, {tune}: {np.mean(found):.3f}; by layer {np.mean(found, 0).round(3)}")
    assert np.mean(ratios["texture"]) <= min(0.8, np.mean(ratios["perceptual"]))
