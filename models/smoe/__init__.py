"""The torch modules of smoe: the encoder network, and the differentiable mixture through which it is trained."""
