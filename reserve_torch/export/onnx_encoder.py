"""The ONNX graph into which an encoder's columns write themselves, and its reader of dates."""

import functools
import itertools
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from reserve_torch.features.columns.base import Graph, Node

_SECONDS_A_MINUTE = 60
_SECONDS_AN_HOUR = 3600
_SECONDS_A_DAY = 86_400
_YEARS = range(1970, 2200)
_UTC_ENDINGS = ("", "Z", "+00", "+0000", " UTC")
_UNKNOWN_TIME = -(10**12)
"""In seconds. It stays negative whatever other parts of a date are added to it."""

_ISO_TIME_IN_UTC = r"\d{4}-\d\d-\d\d([ T-]\d\d(:[0-5]\d(:[0-5]\d(\.\d+)?)?(Z|\+00(:?00)?| UTC)?)?)?"

_MISSED = -1
_MOST_WORDS = 16
_END = "\x1f"
_WORD = r"[^\pZ\pC]+"
_READABLE_LABEL = rf" *({_WORD}( +{_WORD}){{0,{_MOST_WORDS - 1}}})? *"
"""A graph cannot take off other blanks than spaces, as `predict` does."""


class GraphBuilder:
    """Collects the inputs, constants and operators of a graph. Columns see it as a `Graph`, which has the docs."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.inputs: list[onnx.ValueInfoProto] = []
        self.constants: list[TensorProto] = []
        self.refusals: list[Node] = []
        """Each is true in the rows that the graph cannot read as `predict` would. Their reserve is NaN."""
        self._columns: dict[str, Node] = {}
        self._new_names = (f"encoder/{number}" for number in itertools.count())

    def add_input(self, name: str, element_type: int) -> Node:
        """Give the graph an input of shape (rows,), unless it has one of that name."""
        if name not in self._columns:
            self.inputs.append(helper.make_tensor_value_info(name, element_type, ["rows"]))
            self._columns[name] = name
        return name

    def set_column(self, name: str, values: Node) -> None:
        """Let columns read `values`, which the graph works out, as if they were the input `name`."""
        self._columns[name] = values

    def input(self, name: str) -> Node:
        return self._columns[name]

    def constant(self, value: Any) -> Node:
        name = next(self._new_names)
        array = np.asarray(value, dtype=object if isinstance(value, str) else None)
        self.constants.append(numpy_helper.from_array(array, name))
        return name

    def op(self, kind: str, *inputs: Node, output: str | None = None, **attributes: Any) -> Node:
        outputs = [output or next(self._new_names)]
        if kind == "StringSplit":
            # It must have a second output, the number of parts, which nothing reads.
            outputs.append(next(self._new_names))
        self.nodes.append(helper.make_node(kind, inputs, outputs, **attributes))
        return outputs[0]

    def look_up(self, text: Node, table: Mapping[str, int], default: int) -> Node:
        # The operator refuses an empty table.
        table = table or {"": default}
        return self.op(
            "LabelEncoder",
            text,
            domain="ai.onnx.ml",
            keys_strings=list(table),
            values_int64s=list(table.values()),
            default_int64=default,
        )

    def label_codes(self, text: Node, codes: Mapping[str, int], plain_codes: Mapping[str, int]) -> Node:
        exact = self.look_up(text, codes, _MISSED)
        is_missed = self.op("Equal", exact, self.constant(_MISSED))

        def with_second_look() -> Node:
            rows = self.op("Squeeze", self.op("NonZero", is_missed), self.constant([0]))
            return self.op(
                "ScatterElements", exact, rows, self._plain_look_up(self.op("Gather", text, rows), plain_codes)
            )

        # Most batches have only known labels, and so skip the work on strings.
        any_missed = self.op("Less", self.op("ReduceMin", exact, keepdims=0), self.constant(0))
        found = self._if(any_missed, with_second_look, lambda: self.op("Identity", exact))
        self.refusals.append(self.op("Equal", found, self.constant(_MISSED)))
        return self.op("Max", found, self.constant(0))

    def _plain_look_up(self, text: Node, plain_codes: Mapping[str, int]) -> Node:
        """Look labels up without their spaces and capitals. One that cannot be brought to that form stays `_MISSED`."""
        # Marks follow the words, so that every label has enough parts. The first of them shows where it ended.
        padded = self.op("StringConcat", text, self.constant(f" {_END}" * (_MOST_WORDS + 1)))
        parts = self.op("StringSplit", padded, maxsplit=_MOST_WORDS + 1)
        words = [self.op("Gather", parts, self.constant(place), axis=1) for place in range(_MOST_WORDS + 1)]
        joined = functools.reduce(lambda start, word: self.op("StringConcat", start, word), words)
        lower = self.op("StringNormalizer", joined, case_change_action="LOWER", locale="C")
        (plain,) = _split(self, lower, _END, splits=1)
        is_readable = self.op("RegexFullMatch", text, pattern=_READABLE_LABEL)
        return self.op("Where", is_readable, self.look_up(plain, plain_codes, 0), self.constant(_MISSED))

    def _if(self, condition: Node, then: Callable[[], Node], otherwise: Callable[[], Node]) -> Node:
        """The integers that one of two functions gives. Only the operators that it wrote are run."""
        branches = {}
        for name, write in {"then_branch": then, "else_branch": otherwise}.items():
            first = len(self.nodes)
            result = helper.make_tensor_value_info(write(), TensorProto.INT64, ["rows"])
            branches[name] = helper.make_graph(self.nodes[first:], next(self._new_names), [], [result])
            del self.nodes[first:]
        return self.op("If", condition, **branches)

    def to_double(self, values: Node) -> Node:
        return self.op("Cast", values, to=TensorProto.DOUBLE)

    def to_integer(self, values: Node) -> Node:
        return self.op("Cast", values, to=TensorProto.INT64)


def seconds_since_1970(graph: GraphBuilder, text: Node) -> Node:
    """Read YYYY-MM-DD HH:MM:SS or its start, where T or - may precede the hour. Negative for an empty text.

    ONNX has no operator for dates, and a failed cast would stop the whole batch. So each part is looked up in a table,
    and a row with any other text is refused.
    """
    date_and_hour, minute, second_and_fraction = _split(graph, text, ":", splits=3)
    year, month, day_and_hour = _split(graph, date_and_hour, "-", splits=2, keeps_rest=True)
    (second,) = _split(graph, second_and_fraction, ".", splits=1)

    year_and_month = graph.op("StringConcat", year, month)
    month_start = graph.look_up(year_and_month, _month_starts(), _UNKNOWN_TIME)
    into_month = graph.look_up(day_and_hour, _hours_into_month(), _UNKNOWN_TIME)
    total = graph.op("Add", month_start, into_month)
    total = graph.op("Add", total, graph.look_up(minute, _clock_counts(_SECONDS_A_MINUTE), 0))
    total = graph.op("Add", total, graph.look_up(second, _clock_counts(1), 0))

    has_the_form = graph.op("RegexFullMatch", text, pattern=_ISO_TIME_IN_UTC)
    is_read = graph.op("And", has_the_form, graph.op("GreaterOrEqual", total, graph.constant(0)))
    is_read = graph.op("And", is_read, graph.op("Less", into_month, graph.look_up(year_and_month, _month_lengths(), 0)))
    is_empty = graph.op("Equal", text, graph.constant(""))
    graph.refusals.append(graph.op("Not", graph.op("Or", is_read, is_empty)))
    return total


def _split(graph: Graph, text: Node, mark: str, splits: int, keeps_rest: bool = False) -> list[Node]:
    """The part before each of the first marks, and with `keeps_rest` all that follows them.

    `splits` more marks are first put at the end, so that every text has enough parts. The rest ends with those.
    """
    padded = graph.op("StringConcat", text, graph.constant(mark * splits))
    parts = graph.op("StringSplit", padded, delimiter=mark, maxsplit=splits)
    count = splits + 1 if keeps_rest else splits
    return [graph.op("Gather", parts, graph.constant(place), axis=1) for place in range(count)]


def _month_starts() -> dict[str, int]:
    """The seconds from 1970 to the start of each month, under keys such as "202603"."""
    starts = {}
    for year, month in itertools.product(_YEARS, range(1, 13)):
        days = (date(year, month, 1) - date(1970, 1, 1)).days
        starts[f"{year}{month:02}"] = _SECONDS_A_DAY * days
    return starts


def _month_lengths() -> dict[str, int]:
    """In seconds, under the same keys."""
    return {month: end - start for (month, start), (_, end) in itertools.pairwise(_month_starts().items())}


def _hours_into_month() -> dict[str, int]:
    """The seconds from a month's start to each of its hours, under keys such as "07T15--", as `_split` leaves them."""
    hours = {f"{mark}{hour:02}": hour for mark, hour in itertools.product(" T-", range(24))}
    hours[""] = 0
    seconds = {}
    for day in range(1, 32):
        for written, hour in hours.items():
            seconds[f"{day:02}{written}--"] = _SECONDS_A_DAY * (day - 1) + _SECONDS_AN_HOUR * hour
    return seconds


def _clock_counts(unit: int) -> dict[str, int]:
    """The seconds in 00 to 59 of a `unit`, written with or without a sign that the time is in UTC."""
    return {f"{count:02}{ending}": unit * count for count, ending in itertools.product(range(60), _UTC_ENDINGS)}
