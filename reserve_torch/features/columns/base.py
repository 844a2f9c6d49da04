"""What every kind of column does, and the registry of the kinds that are not built in.

A column turns raw values into a model's input, in three ways that must agree: for a frame, for one request in plain
Python, and in an ONNX graph. As in PyTorch Frame, each kind keeps all of that in one class.

A new kind is one subclass of `MeasuredColumn`, if it gives numbers, or of `CodedColumn`, if it gives a code. Once it
is defined, `fit` offers it each feature of a log, before the built-in kinds. `solver=online` and floor experiments
choose their own columns, and do not use it. tests/features/test_toy_column.py has a whole example.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self

import numpy as np
import polars as pl

from reserve_torch._core.options import Options
from reserve_torch._core.types import Integers
from reserve_torch.errors import InputError

Row = Mapping[str, Any]
"""One request as a caller wrote it: unchecked values, under the names of the log's columns."""

Node = str
"""The name of a tensor in an ONNX graph."""

FURTHER_KINDS: dict[str, type["MeasuredColumn | CodedColumn"]] = {}
"""Each kind that is not built in, under the name with which it is saved."""


class UnknownKindError(InputError):
    """A saved encoder has a kind of column that this program has not defined."""


class Graph(Protocol):
    """An ONNX graph that is being written. Each method returns the tensor that holds its result."""

    def input(self, name: str) -> Node:
        """What `frame[name]` is to `Column.encode`, of shape (rows,).

        Numbers are doubles, with NaN for missing. Labels and text are strings, with "" for missing. `TIME` alone
        differs from the frame's: dates are whole seconds since 1970, as integers that are negative if unknown.
        """

    def constant(self, value: Any) -> Node:
        """A number, a string or an array. Floats become doubles, and whole numbers 64-bit integers."""

    def op(self, kind: str, *inputs: Node, **attributes: Any) -> Node:
        """Apply an ONNX operator, such as "Add". One from outside the standard set needs its `domain`."""

    def look_up(self, text: Node, table: Mapping[str, int], default: int) -> Node:
        """The entry of `table` for each string, or `default` where it has none."""

    def label_codes(self, text: Node, codes: Mapping[str, int], plain_codes: Mapping[str, int]) -> Node:
        """Each label's entry of `codes`; or else that of `plain_codes` for it without spaces or capitals; or else 0."""

    def to_double(self, values: Node) -> Node:
        """Integers or booleans, cast to doubles."""

    def to_integer(self, values: Node) -> Node:
        """Doubles or booleans, cast to 64-bit integers."""


class Column(Options):
    """The base of every kind of column. A subclass's fields hold what it learnt, and are saved as JSON."""

    kind: ClassVar[str]
    """The name under which a further kind is saved. By default, that of its class."""
    reads: ClassVar[Literal["numeric", "labels", "text"]] = "numeric"
    """The features that it is offered: floats with null for missing, or strings with "" for missing."""

    def __init_subclass__(cls, built_in: bool = False, **keywords: Any) -> None:
        """Register a new kind. A `built_in` one has a field of its own in the `Encoder` instead."""
        super().__init_subclass__(**keywords)
        if built_in:
            return
        if not issubclass(cls, MeasuredColumn | CodedColumn):
            raise TypeError(f"{cls.__name__} must subclass MeasuredColumn, to give numbers, or CodedColumn.")
        cls.kind = vars(cls).get("kind", cls.__name__)
        FURTHER_KINDS[cls.kind] = cls

    @classmethod
    def claims(cls, values: pl.Series) -> bool:
        """Whether this kind should encode a feature, given its training `values` and their `name`."""
        return False

    @classmethod
    def fit(cls, values: pl.Series, bids: pl.Series) -> Self:
        """Learn to encode one feature. By default there is nothing to learn but its name.

        The kinds that read the time, and no feature, are fitted in ways of their own.

        Args:
            values: The feature in the training rows.
            bids: The top bid of each of those rows, or 0 if it had none.
        """
        return cls.parse({"name": values.name})

    @abstractmethod
    def encode(self, frame: pl.DataFrame) -> Any:
        """Encode every row of a checked frame."""

    def encode_one(self, row: Row) -> Any:
        """Encode one request in plain Python, since a frame would cost ten times what the model does.

        Returns None to decline, and the full reader then runs. So a kind need handle only the usual values, or none.
        """
        return None

    @abstractmethod
    def to_onnx(self, graph: Graph) -> Any:
        """Write the operators that do what `encode` does."""

    @abstractmethod
    def made_up_values(self, rng: np.random.Generator, rows: int) -> pl.Series:
        """Raw values on which an export compares its graph with `predict`. Include missing and unusual ones."""

    def for_serving(self) -> Self:
        """The column without anything that only training needs."""
        return self


class MeasuredColumn(Column, built_in=True):
    """A column that gives a model one or more numbers. They should be finite, and of about unit size."""

    name: str
    """The feature that it reads."""

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each number that it gives."""
        return (self.name,)

    @abstractmethod
    def encode(self, frame: pl.DataFrame) -> list[np.ndarray]:
        """An array of shape (rows,) for each of the `names`."""

    def encode_one(self, row: Row) -> Sequence[float] | None:
        """A number for each of the `names`, or None to decline."""
        return None

    @abstractmethod
    def to_onnx(self, graph: Graph) -> list[Node]:
        """Doubles of shape (rows,) for each of the `names`."""


class CodedColumn(Column, built_in=True):
    """A column that gives a model one code: i + 1 for level i, and 0 for anything else.

    A subclass has a `name`, which is the feature that it reads, and its `levels`. Either may be a field or a property.
    """

    if TYPE_CHECKING:

        @property
        def name(self) -> str: ...

        @property
        def levels(self) -> tuple[str, ...]: ...

    @abstractmethod
    def encode(self, frame: pl.DataFrame) -> Integers:
        """Codes of shape (rows,)."""

    def encode_one(self, row: Row) -> int | None:
        """The code, or None to decline."""
        return None

    @abstractmethod
    def to_onnx(self, graph: Graph) -> Node:
        """Integers of shape (rows,)."""


def single_value(row: Row, name: str) -> Any:
    """A request's value in one column, taken out of a list of one. None if it has no such column.

    >>> single_value({"slot": ["home"]}, "slot")
    'home'
    """
    value: Any = row.get(name)
    if type(value) in (list, tuple) and len(value) == 1:
        return value[0]
    return value


def kind_that_claims(values: pl.Series, reads: str) -> type[MeasuredColumn | CodedColumn] | None:
    """The further kind that wants a feature, if any. The last defined is asked first, so a subclass beats its base."""
    for kind in reversed(FURTHER_KINDS.values()):
        if kind.reads == reads and kind.claims(values):
            return kind
    return None


def describe_column(column: Column) -> dict[str, Any]:
    """A column of a further kind, as plain data."""
    return {"kind": column.kind} | column.model_dump(mode="json")


def restore_column(description: Mapping[str, Any]) -> MeasuredColumn | CodedColumn:
    """The inverse of `describe_column`. The kind is looked up among those defined, and never imported."""
    fields = dict(description)
    kind = fields.pop("kind")
    if kind not in FURTHER_KINDS:
        raise UnknownKindError(
            f"This run encodes {fields.get('name')!r} with an unknown kind of column, {kind!r}. Loading imports "
            "nothing that a file names, so first import the module that defines that kind."
        )
    return FURTHER_KINDS[kind].parse(fields, f"encoder.{kind}")
