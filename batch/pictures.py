"""The jobs of slic and smoe: encoding or decoding one picture, or a folder of them."""

from functools import partial
from pathlib import Path

from ..base.errors import errors_naming
from ..codec.common.picture_chunks import codec_function
from ..codec.common.weights import find_checkpoint
from ..formats.container import codec_at, read_container
from ..formats.picture import Picture
from ..formats.picture_files import RawError, check_suffix, looks_like_picture, looks_like_raw, picture_bytes
from ..formats.slic_constants import TEXTURE_TUNE
from ..formats.texture_constants import TEXTURE_CODEC
from .calls import CodecCall
from .jobs import SKIPPED, SKIPPED_AS_RAW, Job, Plan, Result, size_facts
from .outputs import PIPE, Output, batch_output, read_input
from .trees import output_names, sources_under


def _for_origin(call: CodecCall) -> CodecCall:
    """Return `call` without the path of any texture checkpoint, which is no part of an origin hash.

    A texture checkpoint holds the weights of slic's texture layer.
    """
    return CodecCall(call.codec, {name: value for name, value in call.options.items() if name != "texture_checkpoint"})


def _texture_hashes(call: CodecCall) -> list[bytes]:
    """Return the hash of the texture checkpoint with which `call` encodes, for an origin hash, if there is one."""
    if call.options.get("tune") != TEXTURE_TUNE:
        return []
    return [find_checkpoint(TEXTURE_CODEC, call.options.get("texture_checkpoint")).hash]


def encode_data(call: CodecCall, data: bytes, source: Path, output: Output) -> Result:
    """Encode the picture file `data`, which was read from `source`, with the codec and options of `call`.

    In a batch, the job is skipped if `output` is finished already, or if the picture turns out to be a camera raw.
    `output` is the path to write, with the rules on replacing a file there. An output is finished if an earlier run
    made it from the same source and options.
    """
    hashed_call = _for_origin(call)
    sources = [data, *_texture_hashes(call)]
    if output.is_finished_encoding(call.codec, lambda existing: hashed_call.has_encoded(existing, output, *sources)):
        return Result(SKIPPED)
    origin = hashed_call.encoding_origin(output, *sources)
    output.check_for_encoder(call.codec, source)
    encode = codec_function(call.codec, decoding=False)
    try:
        coded = encode(data, origin=origin, **call.options)
    except RawError:
        if output.in_batch:
            return Result(SKIPPED_AS_RAW)
        raise
    output.write(coded, source)
    header = read_container(coded, call.codec, call.max_pixels).header
    return Result(facts=size_facts(len(data), len(coded), len(coded), header.width * header.height))


def decode_data(call: CodecCall, coded: bytes, source: Path, output: Output) -> Result:
    """Decode the file `coded`, which was read from `source`, with the codec and options of `call`.

    The suffix of `output` chooses the picture format, and stdout gets PNG. In a batch, a finished output is skipped.
    The option `output_quality` is for that format, and the others are for the decoder. An output is finished if an
    earlier run made it from the same source and options.
    """
    options = dict(call.options)
    quality = options.pop("output_quality", None)
    suffix = ".png" if output.path == PIPE else output.path.suffix
    origin = _for_origin(call).decoding_origin(output, coded)
    if output.is_finished_decoding(origin):
        return Result(SKIPPED)
    with errors_naming(output.path):
        check_suffix(suffix, quality)
    # A bad source is refused before the codec, and with it perhaps torch, is loaded.
    header = read_container(coded, call.codec, call.max_pixels).header
    output.check_for_decoder(source)
    decode = codec_function(call.codec, decoding=True)
    picture: Picture = decode(coded, **options)
    data = picture_bytes(picture, suffix, quality=quality)
    if output.in_batch:
        from ..formats.provenance import sealed_png

        data = sealed_png(data, origin)
    output.write(data, source)
    return Result(facts=size_facts(len(coded), len(data), len(coded), header.width * header.height))


def encode_file(call: CodecCall, source: Path, output: Output) -> Result:
    """Read the picture at `source`, or stdin for `-`, and encode it to `output` with the codec of `call`.

    `output` is the path to write, with the rules on replacing a file there.
    """
    return encode_data(call, read_input(source), source, output)


def decode_file(call: CodecCall, source: Path, output: Output) -> Result:
    """Read the coded file at `source`, or stdin for `-`, and decode it to `output` with the codec of `call`.

    `output` is the path to write, with the rules on replacing a file there.
    """
    return decode_data(call, read_input(source), source, output)


def is_coded(path: Path, codec: str) -> bool:
    """Return whether a file has the suffix or the signature of `codec`.

    The suffix is enough, so that a damaged file is reported rather than passed over.
    """
    return path.suffix.lower() == f".{codec}" or codec_at(path) == codec


def plan_folder(call: CodecCall, folder: Path, destination: Path, force: bool, decoding: bool) -> Plan:
    """Plan a job to encode each picture under `folder`, or with `decoding`, to decode each coded file to PNG.

    `call` gives the codec and its options, `destination` is the folder for the outputs, and `force` is the `-f` flag.
    """
    tree = sources_under(folder, destination)
    if decoding:
        raws = set()
        sources = [path for path in tree.files if is_coded(path, call.codec)]
    else:
        raws = set(filter(looks_like_raw, tree.files))
        sources = [path for path in tree.files if path not in raws and looks_like_picture(path)]
    output_paths = output_names(sources, folder, destination, ".png" if decoding else f".{call.codec}")
    work = decode_file if decoding else encode_file
    jobs = []
    for source in sources:
        output = batch_output(output_paths[source], tree, force)
        jobs.append(Job(source, output.path, partial(work, call, source, output)))
    return Plan(jobs, ignored_count=len(tree.files) - len(jobs) - len(raws), raw_count=len(raws))
