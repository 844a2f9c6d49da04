"""Labels, as codes."""

import re
import string
import unicodedata
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from reserve_torch._core import limits
from reserve_torch._core.storage import other_formula_spellings
from reserve_torch._core.types import Integers
from reserve_torch.errors import InputError
from reserve_torch.features.columns.base import CodedColumn, Graph, Node, Row, single_value

_LEAST_COUNT = 2
"""A level that is seen only once teaches nothing, and shares code 0."""
_SHORT_COLUMN = 200
"""A dict is faster than Polars for this many rows, and one more for each level."""
_PLAIN = str.maketrans(string.ascii_uppercase, string.ascii_lowercase, " ")
_WHOLE_NUMBER = re.compile(r"(-?(?:0|[1-9]\d{0,14}))(?:\.0)?")


class LabelColumn(CodedColumn, built_in=True):
    """Level i has code i + 1, the commonest first. Code 0 is for rare and unseen levels.

    A label that is no level takes the code of the one level that matches it but for case or spaces.

    >>> column = LabelColumn(name="slot", levels=("home", "7"))
    >>> column.encode(pl.DataFrame({"slot": ["home", "7.0", "new", "Home"]})).tolist()
    [1, 2, 0, 1]
    """

    reads = "labels"

    name: str
    levels: tuple[str, ...] = ()

    @classmethod
    def fit(cls, values: pl.Series, bids: pl.Series | None = None, *, min_count: int = _LEAST_COUNT) -> Self:
        """Give a code to each level that occurs at least `min_count` times. The bids are not needed."""
        levels = commonest_first(values, min_count)
        check_level_count(values.name, len(levels))
        return cls(name=values.name, levels=tuple(levels))

    def with_new_levels(self, values: pl.Series) -> Self:
        """Give further codes to the recurring `values` that have none. The old codes stay as they are."""
        new = [level for level in commonest_first(values, _LEAST_COUNT) if level not in self.codes]
        check_level_count(self.name, len(self.levels) + len(new))
        return self.replace(levels=(*self.levels, *new))

    @cached_property
    def codes(self) -> dict[str, int]:
        """The code of each level, and of the other ways in which programs print the same value."""
        own_codes = {level: code for code, level in enumerate(self.levels, 1)}
        other_codes = {}
        for level, code in own_codes.items():
            for spelling in _spellings(level):
                other_codes[spelling] = code
        return other_codes | own_codes

    @cached_property
    def plain_codes(self) -> dict[str, int]:
        """The code of each level by its `plain_label`. That is 0 where several levels have the same."""
        codes: dict[str, int] = {}
        for spelling, code in self.codes.items():
            # A graph can change the case of A to Z only, so the usual cases of other letters are listed.
            cases = (
                [spelling] if spelling.isascii() else [spelling, spelling.lower(), spelling.upper(), spelling.title()]
            )
            for plain in map(plain_label, cases):
                codes[plain] = code if codes.get(plain, code) == code else 0
        return codes

    def _code_of(self, label: str | None) -> int:
        return self.codes.get(label or "") or self.plain_codes.get(plain_label(label or ""), 0)

    def encode(self, frame: pl.DataFrame) -> Integers:
        labels = frame[self.name]
        # Polars builds its hash table anew on each call, which only a long column repays.
        if len(labels) < _SHORT_COLUMN + len(self.levels):
            return np.array([self._code_of(label) for label in labels.to_list()], dtype=np.int64)
        codes = labels.replace_strict(*self._codes_as_series, default=0, return_dtype=pl.Int64)
        missed = (codes == 0).arg_true()
        if len(missed):
            plain = plain_labels(labels.gather(missed))
            codes = codes.scatter(missed, plain.replace_strict(*self._plain_codes_as_series, default=0))
        return codes.to_numpy()

    def encode_one(self, row: Row) -> int | None:
        value = single_value(row, self.name)
        if type(value) not in (str, int):
            return None
        label = str(value)
        if label != label.strip():
            return None
        return self._code_of(label)

    def to_onnx(self, graph: Graph) -> Node:
        return graph.label_codes(graph.input(self.name), self.codes, self.plain_codes)

    def made_up_values(self, rng: np.random.Generator, rows: int) -> pl.Series:
        respelt = [f" {level.upper()} " for level in self.levels[:1] if level.isprintable()]
        labels = pl.Series([*self.levels[:1], "a level never seen", "", *respelt, *self.levels[1:]])
        # The cube favours the start of the list, so the odd labels turn up however many levels there are.
        places = len(labels) * rng.random(rows) ** 3
        return labels.gather(places.astype(int))

    def level_spelt_like(self, label: str) -> str | None:
        """A level that differs from `label` only in case, accents, spaces or punctuation, if there is one."""
        return self._levels_by_letters.get(_letters_of(label))

    @cached_property
    def _levels_by_letters(self) -> dict[str, str]:
        return {_letters_of(level): level for level in reversed(self.levels)}

    @cached_property
    def _codes_as_series(self) -> tuple[pl.Series, pl.Series]:
        return _as_series(self.codes)

    @cached_property
    def _plain_codes_as_series(self) -> tuple[pl.Series, pl.Series]:
        return _as_series(self.plain_codes)


def plain_label(label: str) -> str:
    """A label without its spaces, and with A to Z in lower case."""
    return label.translate(_PLAIN)


def plain_labels(labels: pl.Series) -> pl.Series:
    """`plain_label` of each."""
    return labels.str.replace_many([*string.ascii_uppercase, " "], [*string.ascii_lowercase, ""])


def _as_series(codes: dict[str, int]) -> tuple[pl.Series, pl.Series]:
    return pl.Series(list(codes), dtype=pl.String), pl.Series(list(codes.values()), dtype=pl.Int64)


def commonest_first(values: pl.Series, min_count: int) -> pl.Series:
    """The distinct values that occur at least `min_count` times. Ties stay in order of first sight."""
    counts = pl.DataFrame({"value": values.unique(maintain_order=True), "count": values.unique_counts()})
    recurring = counts.filter(pl.col("count") >= min_count)
    return recurring.sort("count", descending=True, maintain_order=True)["value"]


def unknown_label_share(labels: pl.Series, taught_by: pl.Series) -> float:
    """The share of `labels` that a column fitted to `taught_by` would give code 0."""
    is_known = labels.is_in(commonest_first(taught_by, _LEAST_COUNT).implode())
    return 1 - int(is_known.sum()) / len(labels)


def check_level_count(name: str, count: int) -> None:
    """Refuse a column with more levels than a model can hold."""
    if count > limits.LEVELS:
        raise InputError(
            f"Column {name!r} has over {limits.LEVELS:,} levels, the limit. Leave it out of data.features."
        )


def _letters_of(label: str) -> str:
    decomposed = unicodedata.normalize("NFKD", label).casefold()
    return "".join(filter(str.isalnum, decomposed)) or label


def _spellings(level: str) -> list[str]:
    """The ways in which programs print a boolean, a whole number or a formula. Empty for any other level."""
    if level.lower() in ("true", "false"):
        return [level.lower(), level.title(), level.upper()]
    if whole := _WHOLE_NUMBER.fullmatch(level):
        return [whole[1], f"{whole[1]}.0"]
    return other_formula_spellings(level)
