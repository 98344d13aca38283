"""One build of the kernels, called with numpy arrays. A call releases the interpreter lock."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

_C_TYPES = {np.dtype(np.float32): "float", np.dtype(np.float64): "double", np.dtype(bool): "uint8_t"} | {
    np.dtype(name): f"{name}_t" for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
_CACHE_LINE = 64
_NUMBERS = (int, float)


def aligned(count: int, kind: DTypeLike) -> np.ndarray:
    """An empty array that starts on a cache line, for weights that a kernel reads again and again."""
    size = count * np.dtype(kind).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return memory[start : start + size].view(kind)


class Struct:
    """A C struct, with the arrays and structs that it points to kept alive. Kernels take it for a pointer."""

    def __init__(self, pointer: Any, held: object) -> None:
        self.pointer, self._held = pointer, held


class Library:
    """Its attributes are the functions and constants of the headers in `src`.

    Where C takes a pointer, pass a `Struct`, None, or a contiguous array of just that type; another raises TypeError.
    """

    def __init__(self, path: str, ffi: Any, file: Path) -> None:
        self.path, self.ffi, self._library = path, ffi, ffi.dlopen(str(file))
        self._pointers = {kind: ffi.typeof(f"{name} *") for kind, name in _C_TYPES.items()}
        self._structs: dict[str, tuple[Any, dict[str, Any]]] = {}

    def pointer(self, array: np.ndarray) -> Any:
        """To the first element of any view, for a kernel that is given its strides. The caller keeps it alive."""
        return self.ffi.cast(self._pointers[array.dtype], array.__array_interface__["data"][0])

    def _to_c(self, value: Any, kind: Any) -> Any:
        if isinstance(value, np.ndarray):
            own = self._pointers.get(value.dtype)
            if not value.flags.c_contiguous or own is None or (own is not kind and kind.cname != "void *"):
                raise TypeError(f"a contiguous array for {kind.cname} is needed, not {value.dtype} by {value.strides}")
            return self.ffi.from_buffer(own, value)
        if isinstance(value, _NUMBERS):
            return value
        if isinstance(value, Struct):
            return value.pointer if kind.kind == "pointer" else value.pointer[0]
        if kind.kind == "array":
            return [self._to_c(each, kind.item) for each in value]
        return self.ffi.NULL if value is None else value

    def struct(self, name: str, /, **fields: Any) -> Struct:
        """Fields that are not given are zero. A field that is a C array takes a list."""
        if name not in self._structs:
            kinds = {field: about.type for field, about in self.ffi.typeof(name).fields}
            self._structs[name] = self.ffi.typeof(f"{name} *"), kinds
        pointer, kinds = self._structs[name]
        values = {field: self._to_c(value, kinds[field]) for field, value in fields.items()}
        return Struct(self.ffi.new(pointer, values), fields)

    def _wrapped(self, function: Any) -> Callable[..., Any]:
        signature = self.ffi.typeof(function)
        kinds, may_fail = signature.args, signature.result is self.ffi.typeof("Status")

        def call(*values: Any) -> Any:
            result = function(*[self._to_c(value, kind) for value, kind in zip(values, kinds, strict=True)])
            if may_fail and result:
                raise MemoryError
            return result

        return call

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._library, name)
        setattr(self, name, found if isinstance(found, int) else self._wrapped(found))
        return getattr(self, name)
