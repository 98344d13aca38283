"""slic's networks in torch, for training, GPUs and higher efforts. `model.py` chooses among the versions' models."""
