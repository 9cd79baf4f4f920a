"""Arguments as callers give them."""

from collections.abc import Iterable
from typing import Any


def as_list(given: Any) -> list[Any]:
    """One thing or many, also from a generator such as `Path.glob`."""
    many = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    return list(given) if many and getattr(given, "shape", None) != () else [given]
