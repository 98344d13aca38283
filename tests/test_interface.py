"""The public functions, classes and flags. `interface.txt` may gain lines, and must never lose or change one."""

import dataclasses
import importlib
import inspect

import click
from samples import ROOT

PROGRAMS = ("rawmeta", "slic", "smoe")
#: Public too, beside the codecs' `__all__`.
OTHERS = {
    "batch.archive.api": None,
    "codec.plugins": ["register"],
    "formats.errors": ["TriptychError", "TriptychWarning"],
    "formats.picture": ["Metadata", "Picture"],
    "formats.picture_files": ["picture_bytes", "read_picture"],
    "training.augment": ["cut_sharp"],
}


def parameters(name, function):
    yield name
    listed = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, parameter in enumerate(listed):
        where = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else f"place {place}"
        default = "" if parameter.default is parameter.empty else f", default {parameter.default!r}"
        yield f"{name}({parameter.name}): {where}{default}"


def members(name, value):
    if not callable(value):
        yield f"{name} = {value!r}"
    elif not inspect.isclass(value):
        yield from parameters(name, value)
    else:
        yield from parameters(name, value) if "__init__" in vars(value) else [name]
        fields = {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
        for member in sorted(member for member in vars(value).keys() - fields if not member.startswith("_")):
            own = getattr(value, member)
            yield from parameters(f"{name}.{member}", own) if callable(own) else [f"{name}.{member}"]


def flags(name, command):
    for place, parameter in enumerate(each for each in command.params if isinstance(each, click.Argument)):
        yield f"{name}: argument {place}, {parameter.name}"
    for option in (each for each in command.params if isinstance(each, click.Option)):
        default = f", default {option.default!r}" if isinstance(option.default, int | float | str) else ""
        yield from (f"{name} {flag}{'' if option.is_flag else default}" for flag in option.opts + option.secondary_opts)
        yield from (f"{name} {option.opts[-1]} {choice}" for choice in getattr(option.type, "choices", ()))


def interface():
    for path, names in ({f"codec.{program}": None for program in PROGRAMS} | OTHERS).items():
        module = importlib.import_module(f"triptych.{path}")
        for name in names or module.__all__:
            yield from members(f"{path}.{name}", getattr(module, name))
    for program in PROGRAMS:
        for name, command in importlib.import_module(f"triptych.cli.{program}").main.commands.items():
            yield from flags(f"{program} {name}", command)


def test_the_interface_is_as_pinned():
    pinned, offered = set((ROOT / "tests/interface.txt").read_text().splitlines()), set(interface())
    assert not pinned - offered, "users' programs rely on these"
    assert not offered - pinned, "add these to tests/interface.txt"
