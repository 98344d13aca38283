"""Checkpoints: safetensors files that carry their own architecture settings. Nothing is ever unpickled."""

import dataclasses
import hashlib
import json
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors
import safetensors.numpy

from ..base.errors import TriptychError

#: The length of the hash by which a coded file names its checkpoint.
HASH_BYTES = 4
#: No width, depth or count in the settings may be larger: it bounds what a checkpoint can make us allocate.
MAX_SETTING = 1024
_MAX_SETTING_ITEMS = 16
#: The exponent bits of a `float16`. All are set in infinities and NaNs.
_HALF_EXPONENT = 0x7C00
#: The key of safetensors' metadata under which everything but the tensors is stored, as JSON.
_METADATA_KEY = "triptych"
#: The key of a dataclass field's metadata that `added_later` sets.
_ADDED_LATER = "added later"
_REMEDY = "pass a file written by `train`"

Settings = TypeVar("Settings")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A codec's trained weights, with the settings of the network that they belong to."""

    codec: str
    #: The network's architecture, as `stored_settings` gives it.
    settings: Mapping[str, Any]
    tensors: Mapping[str, np.ndarray]
    #: Tensors whose names hold one of these are not needed to decode, and are left out of the hash.
    encoder_only: tuple[str, ...] = ()
    #: Training steps and time, summed over every run that led to these weights.
    steps: int = 0
    seconds: float = 0.0

    @cached_property
    def hash(self) -> bytes:
        """The short hash by which a coded file names this checkpoint. It covers all that decoding depends on."""
        digest = hashlib.sha256(json.dumps([self.codec, self.settings], sort_keys=True).encode())
        for name, tensor in sorted(self.tensors.items()):
            if not any(part in name for part in self.encoder_only):
                digest.update(f"{name} {tensor.dtype.name} {list(tensor.shape)}".encode())
                digest.update(np.ascontiguousarray(tensor, tensor.dtype.newbyteorder("<")).data)
        return digest.digest()[:HASH_BYTES]

    def to_bytes(self) -> bytes:
        """Serialise the checkpoint as a safetensors file."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        tensors = {name: np.ascontiguousarray(tensor) for name, tensor in fields.pop("tensors").items()}
        return safetensors.numpy.save(tensors, {_METADATA_KEY: json.dumps(fields, sort_keys=True)})

    def parse_settings(self, settings_class: type[Settings]) -> Settings:
        """Return the stored settings as an instance of the dataclass `settings_class`, checking types and limits."""
        try:
            return _parse_setting(settings_class, self.settings)
        except (TypeError, ValueError) as error:
            raise TriptychError(f"the checkpoint's settings are not valid ({error})", _REMEDY) from error


def added_later(default: Settings) -> Settings:
    """Declare a field of a settings dataclass that release 1.0.0 did not have, with this `default`.

    At its default the field is not stored, so the hashes of older checkpoints stay the same.
    """
    return dataclasses.field(default=default, metadata={_ADDED_LATER: True})


def stored_settings(settings: Any) -> Any:
    """Convert a settings dataclass to the nested dictionaries that a checkpoint stores. Other values pass unchanged.

    A field declared by `added_later` is omitted while it has its default.
    """
    if not dataclasses.is_dataclass(settings):
        return settings
    stored = {}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if value != field.default or _ADDED_LATER not in field.metadata:
            stored[field.name] = stored_settings(value)
    return stored


def _parse_setting(annotation: Any, value: Any) -> Any:
    """Convert the JSON `value` to the type `annotation`: a dataclass, a tuple or a plain type.

    It raises `ValueError` or `TypeError` if the value does not fit that type, or is over the limits on settings.
    """
    if dataclasses.is_dataclass(annotation) and isinstance(annotation, type) and isinstance(value, Mapping):
        hints = typing.get_type_hints(annotation)
        return annotation(**{name: _parse_setting(hints.get(name), item) for name, item in value.items()})
    if typing.get_origin(annotation) is tuple and isinstance(value, list | tuple) and len(value) <= _MAX_SETTING_ITEMS:
        return tuple(_parse_setting(typing.get_args(annotation)[0], item) for item in value)
    if type(value) is annotation and (annotation is not int or 0 <= value <= MAX_SETTING):
        return value
    raise ValueError(f"unexpected {str(value)[:40]!r}")


def _is_finite(tensor: np.ndarray) -> bool:
    """Return whether `tensor` is free of infinities and NaNs."""
    if tensor.dtype == np.float16:  # numpy's own test of these is slow enough to hold up every command.
        return bool((tensor.view(np.uint16) & _HALF_EXPONENT).max(initial=0) < _HALF_EXPONENT)
    return tensor.dtype.kind != "f" or bool(np.isfinite(tensor).all())


def read_checkpoint(path: Path, codec: str) -> Checkpoint:
    """Read the checkpoint file at `path`, and check that it is for `codec` and that its weights are finite."""
    if not path.is_file():
        raise TriptychError("no such checkpoint", "check the path", path)
    try:
        with safetensors.safe_open(path, "numpy") as stream:
            fields = json.loads(stream.metadata()[_METADATA_KEY])
            tensors = {name: stream.get_tensor(name) for name in stream.keys()}  # noqa: SIM118
        encoder_only = tuple(map(str, fields["encoder_only"]))
        checkpoint = Checkpoint(
            fields["codec"], fields["settings"], tensors, encoder_only, int(fields["steps"]), float(fields["seconds"])
        )
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise TriptychError("it is not a Triptych checkpoint", _REMEDY, path) from error
    if checkpoint.codec != codec:
        raise TriptychError(
            f"it is a checkpoint for {checkpoint.codec!r}", f"pass one written by `{codec} train`", path
        )
    if not all(map(_is_finite, tensors.values())):
        raise TriptychError("the checkpoint holds weights that are not finite", _REMEDY, path)
    return checkpoint
