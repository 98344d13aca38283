"""One build of the kernels, whose functions take numpy arrays. A call releases the interpreter lock."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

#: The C type that holds one element of each numpy type.
_C_TYPES: dict[np.dtype, str] = {
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
    np.dtype(bool): "uint8_t",
    **{np.dtype(f"int{bits}"): f"int{bits}_t" for bits in (8, 16, 32, 64)},
    **{np.dtype(f"uint{bits}"): f"uint{bits}_t" for bits in (8, 16, 32, 64)},
}
_CACHE_LINE_BYTES = 64
_NUMBERS = (int, float)
_UNDER_ADDRESS_SANITIZER = "ASAN_OPTIONS" in os.environ


def aligned(count: int, dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised vector of `count` items that starts on a cache line, for weights that are read often."""
    if _UNDER_ADDRESS_SANITIZER:
        # Alignment is only for speed, and its spare bytes would hide an overrun.
        return np.empty(count, dtype)
    size = count * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE_BYTES, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype)


class Struct:
    """A C struct that can be passed to a kernel. It keeps alive the arrays and structs to which it points."""

    def __init__(self, pointer: Any, keep_alive: object) -> None:
        self.pointer = pointer
        self._keep_alive = keep_alive


class Library:
    """A loaded build of the kernels. Its attributes are the functions and constants of the headers in `src`.

    Where C takes a pointer, pass a `Struct`, None, or a contiguous array of exactly that type.
    Any other array raises TypeError.
    """

    def __init__(self, path: str, ffi: Any, file: Path) -> None:
        """Load the shared library `file`, which is the build for kernel path `path`, with cffi's declarations `ffi`."""
        self.path = path
        self.ffi = ffi
        self._library = ffi.dlopen(str(file))
        self._pointer_types = {dtype: ffi.typeof(f"{name} *") for dtype, name in _C_TYPES.items()}
        #: For each struct that has been used: the type of a pointer to it, and the type of each field.
        self._struct_types: dict[str, tuple[Any, dict[str, Any]]] = {}

    def pointer(self, array: np.ndarray) -> Any:
        """Return a C pointer to the first element of `array`, which need not be contiguous.

        This is for kernels that are also given the strides. The caller must keep the array alive.
        """
        return self.ffi.cast(self._pointer_types[array.dtype], array.__array_interface__["data"][0])

    def _to_c(self, value: Any, c_type: Any) -> Any:
        """Convert a Python argument or field to what cffi takes for `c_type`, checking an array's type and layout."""
        if isinstance(value, np.ndarray):
            pointer_type = self._pointer_types.get(value.dtype)
            type_matches = pointer_type is not None and (pointer_type is c_type or c_type.cname == "void *")
            if not (type_matches and value.flags.c_contiguous):
                found = f"{value.dtype} with strides {value.strides}"
                raise TypeError(f"a contiguous array for {c_type.cname} is needed, not {found}")
            return self.ffi.from_buffer(pointer_type, value)
        if isinstance(value, _NUMBERS):
            return value
        if isinstance(value, Struct):
            return value.pointer if c_type.kind == "pointer" else value.pointer[0]
        if c_type.kind == "array":
            return [self._to_c(item, c_type.item) for item in value]
        return self.ffi.NULL if value is None else value

    def struct(self, name: str, /, **fields: Any) -> Struct:
        """Make the C struct called `name`. Fields that are not given are zero, and a C array takes a list."""
        if name not in self._struct_types:
            field_types = {field: layout.type for field, layout in self.ffi.typeof(name).fields}
            self._struct_types[name] = self.ffi.typeof(f"{name} *"), field_types
        pointer_type, field_types = self._struct_types[name]
        values = {field: self._to_c(value, field_types[field]) for field, value in fields.items()}
        return Struct(self.ffi.new(pointer_type, values), fields)

    def _wrap(self, function: Any) -> Callable[..., Any]:
        """Wrap a cffi function so that it takes arrays and structs, and raises MemoryError for a failed `Status`."""
        signature = self.ffi.typeof(function)
        c_types = signature.args
        returns_status = signature.result is self.ffi.typeof("Status")

        def call(*arguments: Any) -> Any:
            result = function(*[self._to_c(value, c_type) for value, c_type in zip(arguments, c_types, strict=True)])
            if returns_status and result:
                raise MemoryError
            return result

        return call

    def __getattr__(self, name: str) -> Any:
        """Look up a C function or integer constant, and keep it as an attribute for the next use."""
        found = getattr(self._library, name)
        setattr(self, name, found if isinstance(found, int) else self._wrap(found))
        return getattr(self, name)
