"""Show contracts and results with their values, in a terminal or in a notebook."""

import dataclasses
import html
import textwrap
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from psdjax._batches import as_frame, indexed

_LINE_WIDTH = 88
_MOST_VALUES = 12  # An array or a list with more values than this is abridged.
_VALUES_AT_EACH_END = 2  # An abridged array with one axis shows this many at each end.


class Legible:
    """A mixin for dataclasses that shows their values, where Equinox would show only shapes.

    If the class is an `equinox.Module`, it can also be indexed as a batch, and a result can be made
    into a table.
    """

    # The fields of an input need only broadcast to its batch. Those of a result all have its shape.
    _is_input: ClassVar[bool] = False

    def __getitem__(self, index: Any) -> Self:
        """Return some elements of a batch. `index` is as for an array of the batch's shape."""
        if not isinstance(self, eqx.Module):
            raise TypeError(f"{_title(self)} is not a batch. Its attributes hold its parts.")
        part: Self = indexed(self, index, is_input=self._is_input)
        return part

    def to_frame(self) -> Any:
        """Return a result as a polars DataFrame, with a row for each element of its batch.

        A result that is by date has a row for each element and date. A status is given in words.
        """
        if not isinstance(self, eqx.Module) or self._is_input:
            raise TypeError(f"Only a model's result can be made a table, and not a {_title(self)}.")
        return as_frame(self, self._columns())

    def _columns(self) -> dict[str, Any]:
        """Return the arrays that become the columns of `to_frame`, by name."""
        return {name: x for name, x in self._shown().items() if eqx.is_array(x)}

    def _shown(self) -> dict[str, Any]:
        """Return the values to show, by name. Private fields and absent terms are left out."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = {x.name: getattr(self, x.name, None) for x in fields if x.repr}
        return {name: x for name, x in values.items() if x is not None and name[0] != "_"}

    def __repr__(self) -> str:
        parts = [f"{name}={_text(value)}" for name, value in self._shown().items()]
        return _bracketed(f"{_title(self)}(", parts, ")")

    def _repr_html_(self) -> str:
        left = 'style="text-align: left; vertical-align: top"'
        rows = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{_html(value)}</td></tr>"
            for name, value in self._shown().items()
        )
        return f'<table><tr><th colspan="2" {left}>{_title(self)}</th></tr>{rows}</table>'


class Verbatim(str):
    """Text that is shown without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _title(value: object) -> str:
    return type(value).__name__.lstrip("_")


def _bracketed(opening: str, parts: list[str], closing: str) -> str:
    """Join parts between brackets: on one line if they fit, and otherwise one to a line."""
    line = opening + ", ".join(parts) + closing
    if len(line) <= _LINE_WIDTH and "\n" not in line:
        return line
    return f"{opening}\n" + textwrap.indent(",\n".join(parts), "  ") + f"\n{closing}"


def _text(value: Any) -> str:
    """Return the plain text that shows the value of one field."""
    if isinstance(value, jax.core.Tracer):
        return f"traced{list(value.shape)}"
    if isinstance(value, jax.Array | np.ndarray | float):
        return _array_text(np.asarray(value))
    if isinstance(value, dict):
        return _bracketed("{", [f"{key!r}: {_text(x)}" for key, x in value.items()], "}")
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        more = [f"and {len(value) - _MOST_VALUES:,} more"] * (len(value) > _MOST_VALUES)
        return _bracketed("[", [*map(_text, value[:_MOST_VALUES]), *more], "]")
    function = getattr(value, "fn", value)  # A user's formula is shown by its function's name.
    text = getattr(function, "__name__", None) or repr(value)
    if isinstance(value, str):
        return "\n  ".join(textwrap.wrap(text, _LINE_WIDTH))
    return text


def _array_text(array: np.ndarray) -> str:
    """Return an array as text. A long one shows only its ends, followed by its shape."""
    digits = 8 if array.dtype.itemsize == 8 else 6

    def spelled(part: np.ndarray) -> str:
        if not part.ndim:
            return f"{part.item():.{digits}g}" if part.dtype.kind == "f" else str(part)
        count = _VALUES_AT_EACH_END if array.ndim == 1 else 1
        if array.size <= _MOST_VALUES or len(part) <= 2 * count:
            return f"[{', '.join(map(spelled, part))}]"
        return f"[{', '.join([*map(spelled, part[:count]), '...', *map(spelled, part[-count:])])}]"

    return spelled(array) + f" of shape {array.shape}" * (array.size > _MOST_VALUES)


def _html(value: Any) -> str:
    if isinstance(value, tuple | list) and value and all(isinstance(x, Legible) for x in value):
        return "".join(map(_html, value))
    if hasattr(value, "_repr_html_"):
        return str(value._repr_html_())
    return f'<span style="white-space: pre-wrap">{html.escape(_text(value))}</span>'
