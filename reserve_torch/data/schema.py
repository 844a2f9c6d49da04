"""The columns of the auction table: its own, and the features, which are numbers, labels or text."""

from collections.abc import Collection, Sequence

import polars as pl

from reserve_torch._core.messages import note, warn
from reserve_torch._core.options import Options
from reserve_torch._core.threads import in_threads
from reserve_torch.data.io.chunk import Chunk, fold
from reserve_torch.data.io.nested import field_names, parent_column
from reserve_torch.data.io.numbers import MOSTLY, numeric_share
from reserve_torch.data.io.prebid.event import EVENT_ID
from reserve_torch.data.spec import DataSpec
from reserve_torch.data.totals import CLOSING_ROWS
from reserve_torch.errors import InputError

# The table's own columns. No user's column starts with this character.
TOP = "\x1ftop"
"""The highest bid, or 0 if there was none."""
SECOND = "\x1fsecond"
"""The second highest bid, or 0."""
BID = "\x1fbid"
"""One row's bid. Once bids are grouped, the list of an auction's bids, highest first."""
BIDDER = "\x1fbidder"
WEIGHT = "\x1fweight"
"""How many auctions the row stands for."""
FLOOR = "\x1ffloor"
"""The reserve that was in force."""
TIME = "\x1ftime"
"""Microseconds since 1970, or a small number that only orders the log."""
ORDER = "\x1forder"
"""While a log is read: a number that grows from each row of its files to the next."""
AUCTION = "\x1fauction"
"""While a log is read: the auction that a bid belongs to."""
PAID = "\x1fpaid"
"""What the seller really got."""
PROPENSITY = "\x1fpropensity"
"""The chance with which the floor was drawn."""
KEPT = "\x1fkept"
"""What the seller gets whatever the floor, as from a Prebid deal that floors do not apply to."""
VALUE = "\x1fvalue"
"""What an unsold lot is worth to its seller."""
SOLD = "\x1fsold"
"""Whether the lot sold."""
UNIT = "\x1funit"
"""A number that dependent auctions share: those of one value of `data.split_by`, or the copies of one auction."""
PLACE = "\x1fplace"
"""How many auctions of the same unit come before this one. The auctions of a unit lie together."""

_LABELS_A_THREAD = 2**18
_NUMBER_SAMPLE = 20_000
_SHARE_WORTH_A_WARNING = 0.5
"""A column of labels in which more than this share are numbers may be meant as quantities."""
_SMALLEST_ID = 1e15
"""An integer of this size is an id, and no quantity."""

_FEWEST_ROW_NUMBERS = 20
_ROW_NUMBER_SAMPLE = 1000

_TEXT_SAMPLE = 2000
_WORD_BREAK = r"\s\S|[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}]{2}"
"""In scripts without spaces, two characters count as a word."""
_MOST_PLAIN_LABELS = 15
_MOST_PLAIN_LABEL_SHARE = 0.2
"""Free text has more distinct values than `_MOST_PLAIN_LABELS`, and than this share of its rows."""
_WORD_BREAKS_IN_TEXT = 1.9
"""And its values have this many breaks on average: about three words."""


class Schema(Options):
    """The feature columns, by their names in the settings."""

    numeric: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    personal: bool = False
    """Whether each bid gets its own reserve. The bidder is then a label, and features may differ by bid."""
    per_bid: tuple[str, ...] = ()
    """Labels that are no features, but are kept for each bid."""

    @property
    def features(self) -> tuple[str, ...]:
        return self.numeric + self.labels + self.text

    def without(self, names: set[str]) -> "Schema":
        """The same schema, less these features."""
        return self.replace(
            numeric=tuple(name for name in self.numeric if name not in names),
            labels=tuple(name for name in self.labels if name not in names),
            text=tuple(name for name in self.text if name not in names),
        )


def infer_schema(chunk: Chunk, spec: DataSpec, personal: bool, sale_columns: Sequence[str] = ()) -> Schema:
    """Choose a log's features, and sort them into numbers, labels and text.

    Args:
        chunk: The log's first rows.
        spec: The user's keys. Without `data.features`, every usable column that has no other job is a feature.
        personal: Whether each bid gets its own reserve, which makes the bidder a feature.
        sale_columns: Columns that tell of sales, and so are no features by default.
    """
    if spec.features is None:
        names = _default_features(chunk, spec, sale_columns)
    else:
        names = [name for name in spec.features if name != spec.time]
    text_names = set(map(fold, spec.text))
    names = [name for name in names if fold(name) not in text_names]
    _refuse_outcomes(chunk, spec, names)

    id_names = []
    if spec.group is not None:
        id_names.append(spec.group)
    if personal and spec.bidder is not None:
        id_names.append(spec.bidder)
    columns = _feature_columns(chunk, spec, names, id_names)

    declared_labels = set(map(fold, (*spec.categorical, *id_names)))
    undeclared = [column for column in columns if fold(column.name) not in declared_labels]
    numeric = [column.name for column in undeclared if _is_numeric(column, chunk)]
    labels = [column.name for column in columns if column.name not in numeric]
    _note_free_text(undeclared, numeric)
    return Schema(numeric=tuple(numeric), labels=tuple(labels), text=spec.text, personal=personal)


def as_labels(column: pl.Series) -> pl.Series:
    """A column as text that does not depend on the file's types or padding, with "" where a cell is missing.

    >>> as_labels(pl.Series([216.0, 2.5, None])).to_list()
    ['216', '2.5', '']
    """
    if len(column) > _LABELS_A_THREAD:
        blocks = [column.slice(start, _LABELS_A_THREAD) for start in range(0, len(column), _LABELS_A_THREAD)]
        return pl.concat(in_threads(as_labels, blocks))
    if column.dtype.is_float():
        column = column.fill_nan(None)
        whole = column.cast(pl.Int64, strict=False)
        is_whole = (whole == column).fill_null(False)
        column = whole.cast(pl.String).zip_with(is_whole, column.cast(pl.String))
    elif column.dtype.is_nested() or column.dtype == pl.Object:
        raise InputError(f"Column {column.name!r} must hold labels, but its type is {column.dtype}.")
    return column.cast(pl.String).str.strip_chars().fill_null("")


def _default_features(chunk: Chunk, spec: DataSpec, sale_columns: Sequence[str]) -> list[str]:
    """The columns that have no other job, less those that cannot be features."""
    taken = set(map(fold, [*spec.roles(), *sale_columns]))
    # The records that hold a bid would give it away.
    taken.update(parent for name in spec.roles() for parent in _records_of(chunk, name))
    if chunk.is_events:
        taken.add(fold(EVENT_ID))
    names = []
    left_out = []
    for column in chunk.frame:
        is_nameless = column.name in chunk.nameless
        # A separator at the end of every line makes a column with neither a name nor values.
        if (is_nameless and not column.count()) or fold(column.name) in taken:
            continue
        if not is_nameless and _is_usable(column) and not _is_row_number(column):
            names.append(column.name)
        else:
            left_out.append(column.name)
    if left_out:
        note(f"Not used as features, being row numbers, dates, nested values or nameless: {', '.join(left_out)}.")
    return names


def _records_of(chunk: Chunk, name: str) -> list[str]:
    """The folded name of the column of records that `name` is a field of, if there is one."""
    parent = parent_column(chunk, name)
    return [fold(parent)] if parent and field_names(chunk, chunk.frame[parent]) else []


def _refuse_outcomes(chunk: Chunk, spec: DataSpec, features: Sequence[str]) -> None:
    """Refuse a feature, a text or a group that is known only once the auction is over."""
    inputs = [*features, *spec.text]
    if spec.group:
        inputs.append(spec.group)
    # A name finds its column whatever its case and padding, so it is the columns that are compared.
    outcomes = {chunk.find(name) for name in spec.outcomes} - {None}
    records = {parent for name in spec.outcomes for parent in _records_of(chunk, name)}
    for name in inputs:
        if chunk.find(name) in outcomes or fold(name) in records:
            raise InputError(f"{name!r} holds bids or payments, so a reserve cannot depend on it: it is set first.")


def _feature_columns(chunk: Chunk, spec: DataSpec, names: Sequence[str], id_names: Sequence[str]) -> list[pl.Series]:
    """The columns of the features and then of the ids, each once. One of an unusable type is refused."""
    all_names = [*names, *id_names]
    columns = {fold(name): chunk.column(name) for name in all_names}
    for name in spec.categorical:
        if fold(name) not in columns:
            chunk.column(name)  # A name that the log lacks altogether is an error.
            warn(f"{name!r} is in data.categorical but not in data.features, so it is not used.")
    if len(columns) < len(set(names)):
        # Some features differ only by case or padding, so their exact names must tell them apart.
        columns = {name: chunk.column(name) for name in all_names}

    for column in columns.values():
        if not _is_usable(column):
            raise InputError(
                f"{chunk.source}: feature {column.name!r} has type {column.dtype}. "
                "A feature must be a number or a label; a date goes in data.time."
            )
    return list(columns.values())


def _note_free_text(columns: Sequence[pl.Series], numeric: Collection[str]) -> None:
    for column in columns:
        if column.name not in numeric and _is_free_text(column):
            note(
                f"{column.name!r} looks like free text, and is used as a label. "
                "To learn from its words, list it in data.text."
            )


def _is_free_text(column: pl.Series) -> bool:
    """Whether a column has many distinct values, of several words each."""
    sample = column.head(_TEXT_SAMPLE)
    distinct = as_labels(sample).replace("", None).drop_nulls().unique()
    if len(distinct) <= max(_MOST_PLAIN_LABELS, _MOST_PLAIN_LABEL_SHARE * len(sample)):
        return False
    word_breaks = distinct.str.count_matches(_WORD_BREAK).sum()
    return word_breaks >= _WORD_BREAKS_IN_TEXT * len(distinct)


def _is_usable(column: pl.Series) -> bool:
    """Whether the column's type can be read as numbers or labels."""
    dtype = column.dtype
    return not (dtype.is_nested() or dtype.is_temporal() or dtype in (pl.Object, pl.Binary))


def _is_row_number(column: pl.Series) -> bool:
    """Whether the column counts up by one from row to row."""
    may_hold_integers = column.dtype.is_integer() or column.dtype == pl.String
    if len(column) < _FEWEST_ROW_NUMBERS or not may_hold_integers:
        return False
    # A closing total has no number.
    numbers = column[:-CLOSING_ROWS].head(_ROW_NUMBER_SAMPLE).cast(pl.Int64, strict=False)
    if numbers.has_nulls():
        return False
    steps = numbers.diff().drop_nulls()
    return bool((steps == 1).all())


def _is_numeric(column: pl.Series, chunk: Chunk) -> bool:
    """Whether the column holds quantities. Text can only where its source has no types."""
    if column.dtype.is_integer():
        is_id = column.cast(pl.Float64).abs() >= _SMALLEST_ID
        return not is_id.any()
    if column.dtype == pl.String and chunk.is_text:
        share = numeric_share(column.drop_nulls().head(_NUMBER_SAMPLE))
        if _SHARE_WORTH_A_WARNING < share < MOSTLY:
            warn(
                f"The feature {column.name!r} is taken as labels, as {1 - share:.0%} of its values are not numbers. "
                "Mend those if it holds quantities; otherwise add it to data.categorical."
            )
        return share >= MOSTLY
    return column.dtype.is_numeric()
