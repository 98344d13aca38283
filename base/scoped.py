"""Settings that hold within a `with` block, for the calling thread alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Value = TypeVar("Value")


@contextmanager
def scoped_value(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    """Set the context variable `variable` to `value` within a `with` block, and restore it afterwards."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
