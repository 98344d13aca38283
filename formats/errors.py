"""The public import path of Triptych's error and warning types, which `base/errors.py` defines."""

from ..base.errors import TriptychError, TriptychWarning

__all__ = ["TriptychError", "TriptychWarning"]
