"""`.slic` and `.smoe` pictures in Pillow and imageio."""

__all__ = ["register"]


def register() -> None:
    """Let both libraries open and save the two formats. Calling it again does no harm."""
    from . import for_imageio, for_pillow

    for_pillow.register()
    for_imageio.register()
