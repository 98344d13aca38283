"""Packing one file, and the rules that keep `-f` from losing anything that a pack holds."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...base.errors import TriptychError, warn
from ...base.locks import locked_folders_of
from ...base.output import link_output
from ...base.properties import FileState, Inherited, inherit_from
from ...codec import rawmeta
from ...codec.pack.api import Pack, check_pack, open_pack, read_pack_bytes
from ..calls import CodecCall
from ..dry_run import is_dry_run, make_folder, stop_if_dry_run
from ..jobs import KEPT, SKIPPED, Result
from ..outputs import PIPE, Output
from ..sidecars import has_lossy_target
from .facts import pack_facts, pack_size_facts, repair_advice, repairable_damage
from .names import is_pack, pack_name
from .originals import Original
from .removal import reason_not_worth_it, set_aside

_MOVE_IT = "name another output, or move it"


@dataclass(frozen=True)
class PackRules:
    """How a job treats an earlier pack of its file, and a file that does not shrink."""

    #: Whether the originals are to be removed. An earlier exact pack then counts as finished even outside a batch.
    removes: bool = False
    #: Whether no pack is written unless it is smaller than its files, since they would stay beside it.
    only_if_smaller: bool = False
    #: Whether an earlier pack that holds other bytes under this name is renamed, rather than being an error.
    sets_aside: bool = False


def pack_permissions(*sources: Path) -> Inherited:
    """Return the time, permissions and owner for a pack of the files `sources`. Stdin sets no limit."""
    return dataclasses.replace(inherit_from(*(path for path in sources if path != PIPE)), keeps_user=True)


def _read_earlier_pack(output: Output, raw: Original, max_pixels: int) -> tuple[Pack, str | None]:
    """Return the pack that is now at `output`, and any repairable damage that it has.

    It may be the only copy of something, so raise an error if it is unreadable within `max_pixels`, or if it holds
    another file than `raw`. `output` is the path to write, with what decides whether a file there may be replaced.
    `raw` is the file that has been read to be packed. The damage is in words, or None.
    """
    if not output.path.is_file():
        raise output.refusal("it exists and is not a pack")
    try:
        data = read_pack_bytes(output.path)
        damage = repairable_damage(check_pack(data, max_pixels=max_pixels))
        earlier = open_pack(data, max_pixels=max_pixels)
    except TriptychError as error:
        if not is_pack(output.path):
            raise output.refusal("it exists and is not a pack") from None
        raise output.refusal(f"it exists and cannot be read ({error.cause})", _MOVE_IT) from None
    if not earlier.raw.matches(raw.file.data):
        remedy = "move it, or keep both with --all and -f" if output.in_batch else _MOVE_IT
        raise output.refusal("it exists and holds another file than this one", remedy)
    return earlier, damage


def _holds_another_file(output: Output, raw: Original, max_pixels: int) -> bool:
    """Return whether a pack is at `output`, within the limit `max_pixels`, that was made of other bytes than `raw`.

    `output` is the path to write, with what decides whether a file there may be replaced. `raw` is the file that has
    been read to be packed. An unreadable pack gives False.
    """
    try:
        return output.is_existing_file and not open_pack(output.path, max_pixels=max_pixels).raw.matches(raw.file.data)
    except TriptychError:
        return False


def _check_nothing_is_lost(output: Output, earlier: Pack, jpeg: Original | None, lossy: bool) -> None:
    """Raise an error if `earlier`, the pack at `output`, holds more than a new one would, with `jpeg` and `lossy`.

    `jpeg` is the JPEG that the new pack would hold beside its raw, or None, and `lossy` says whether it would be lossy.
    `output` is the place that it would be written to.
    """
    if lossy and not earlier.is_lossy:
        raise output.refusal("it exists and is exact, where the new one would be lossy")
    if earlier.jpeg and not jpeg:
        raise output.refusal("it exists and holds a JPEG that the new one would lack", "give that JPEG too")
    if earlier.jpeg and jpeg and not earlier.jpeg.matches(jpeg.file.data):
        raise output.refusal("it exists and holds another JPEG than this one", _MOVE_IT)


def _is_finished(
    call: CodecCall, earlier: Pack, raw: Original, jpeg: Original | None, output: Output, rules: PackRules
) -> bool:
    """Return whether `earlier`, the pack of `raw` at `output`, can stand for a new one with `jpeg` under `rules`.

    A pack that was made with the options in `call` is finished. Where an exact pack is wanted, so is any exact pack,
    unless `-f` was given. `raw` and `jpeg` are the files that have been read to be packed. Of `rules`, only `removes`
    counts, which says that the originals are to be removed. Outside a batch, no pack is finished without that.
    """
    if not (output.in_batch or rules.removes):
        return False
    if jpeg and not earlier.jpeg:
        return False
    # A JPEG that has changed since, as by a rating, need not hold up the removal of its raw.
    if jpeg and earlier.jpeg and not (rules.removes or earlier.jpeg.matches(jpeg.file.data)):
        return False
    if call.made_with(earlier.origin, output, raw.file.data):
        return True
    return not (has_lossy_target(call.options) or earlier.is_lossy or output.force)


def _exact_counterpart(source: Path, output: Output) -> Output | None:
    """Return the output for an exact pack of `source`, if `output` has the default name for a lossy one.

    `output` is the path to write, with what decides whether a file there may be replaced. The result is the same, but
    named as in `a.NEF.rwm` and unable to replace a file. If `output` has another name, the result is None.
    """
    if output.path.name != pack_name(source, lossy=True):
        return None
    return dataclasses.replace(output, path=output.path.with_name(pack_name(source)), force=False)


def _holds_exactly(output: Output, raw: Original, jpeg: Original | None, max_pixels: int) -> Pack | None:
    """Return the pack at `output` if it is an exact one of `raw` and of any `jpeg`, or else None.

    `output` is the path to write, with what decides whether a file there may be replaced. `raw` and `jpeg` are the
    files that have been read to be packed. A pack of more than `max_pixels` pixels gives None.
    """
    if not output.exists:
        return None
    try:
        earlier, _ = _read_earlier_pack(output, raw, max_pixels)
    except TriptychError:
        return None
    has_jpeg = jpeg is None or (earlier.jpeg is not None and earlier.jpeg.matches(jpeg.file.data))
    return earlier if has_jpeg and not earlier.is_lossy else None


def _write_pack(data: bytes, originals: Sequence[Original], output: Output, replaced: FileState | None) -> None:
    """Write the pack `data` to `output`, if its `originals` have not changed.

    Packing takes a while, and another file may have appeared meanwhile. Only the pack that was checked before is
    replaced: the one in the state `replaced`. If `replaced` is None, nothing is replaced. `originals` are the files
    that were read for the pack, with their states then. `output` is the path to write, with what decides whether a file
    there may be replaced.
    """
    like = pack_permissions(*(original.path for original in originals))
    if replaced is None:
        for original in originals:
            original.check_unchanged()
        dataclasses.replace(output, force=False).write(data, like)
        return
    with locked_folders_of([output.path]):
        for original in originals:
            original.check_unchanged()
        if FileState.at(output.path) != replaced:
            raise output.refusal("it changed while the new pack was being made", "run the command again")
        output.write(data, like)


def pack_file(call: CodecCall, source: Path, jpeg_path: Path | None, output: Output, rules: PackRules) -> Result:
    """Pack the file at `source` to `output` with the options in `call`, together with the JPEG at `jpeg_path` if given.

    A batch skips a finished pack. An existing pack is replaced only with `-f`, and only if nothing in it would be lost.
    `output` is the path to write, with what decides whether a file there may be replaced. `rules` says whether the
    originals are to be removed, whether a pack must be smaller than its files, and whether an earlier pack of other
    bytes is renamed.
    """
    max_pixels = call.max_pixels
    raw = Original.read(source, max_pixels)
    jpeg = Original.read(jpeg_path, max_pixels, named=True) if jpeg_path else None
    if rules.sets_aside and _holds_another_file(output, raw, max_pixels):
        stop_if_dry_run(output=str(output.path), replaces=True)
        warn(f"the pack of its earlier state is kept as {set_aside([output.path])[0].name}")
    replaced = FileState.at(output.path) if output.exists else None
    exact_output = _exact_counterpart(source, output)
    if output.exists:
        earlier, damage = _read_earlier_pack(output, raw, max_pixels)
        if _is_finished(call, earlier, raw, jpeg, output, rules):
            if damage and not rules.removes:
                warn(f"{output.path}: {repair_advice(damage)}")
            return Result(SKIPPED, {"output": str(output.path)})
        _check_nothing_is_lost(output, earlier, jpeg, has_lossy_target(call.options))
    elif output.in_batch and exact_output:
        exact = _holds_exactly(exact_output, raw, jpeg, max_pixels)
        if exact and call.made_with(exact.origin, output, raw.file.data):
            return Result(SKIPPED, {"output": str(exact_output.path)})
    output.check_for_pack(source)

    origin = call.encoding_origin(output, raw.file.data)
    data = rawmeta.pack(raw.file, jpeg=jpeg.file if jpeg else None, origin=origin, **call.options)
    pack = open_pack(data, max_pixels=max_pixels)
    reason = reason_not_worth_it(pack, call.options.get("parity")) if rules.only_if_smaller else None
    if reason:
        return Result(KEPT, {"output": None, "kept": {str(source): reason}})
    if exact_output and not pack.is_lossy:  # No lossy pack was smaller, and the name must not say that this is one.
        if _holds_exactly(exact_output, raw, jpeg, max_pixels):
            return Result(SKIPPED, {"output": str(exact_output.path)})
        output, replaced = exact_output, None
    _write_pack(data, [raw, jpeg] if jpeg else [raw], output, replaced)
    sizes = pack_size_facts(pack, source_bytes=pack.size, output_bytes=len(data))
    return Result(facts=sizes | pack_facts(pack, max_pixels) | {"output": str(output.path)})


def pack_hard_links(call: CodecCall, outputs: dict[Path, Output], rules: PackRules) -> Result:
    """Pack a file that has several hard links once, and make the packs of its other names hard links to that.

    `outputs` maps the path of each link to where its pack is written. `call` holds the encoder's options. `rules` says
    whether the originals are to be removed, whether a pack must be smaller than its files, and whether an earlier pack
    of other bytes is renamed.
    """
    first, *others = sorted(outputs, key=lambda name: not outputs[name].exists)
    pack = outputs[first].path
    shared = [name for name in others if outputs[name].is_existing_file and outputs[name].path.samefile(pack)]
    result = pack_file(call, first, None, outputs[first], rules)
    if result.status == KEPT:
        return result
    for name in others:
        output = outputs[name]
        needs_link = not output.path.samefile(pack) if name in shared else not os.path.lexists(output.path)
        if needs_link and pack.exists() and not is_dry_run():
            make_folder(output.path.parent, like=name.parent)
            with locked_folders_of([output.path]):
                link_output(pack, output.path, replace=name in shared)
        elif name not in shared:
            pack_file(call, name, None, output, rules)
    return Result(result.status, {**result.facts, "hard_links": [str(name) for name in outputs]})
