"""What the readers of all formats share: the columns to read, the rows that were read, and the bad ones."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import polars as pl

from reserve_torch._core import limits
from reserve_torch._core.findings import Doubt
from reserve_torch._core.messages import warn
from reserve_torch.errors import InputError, suggest

WHY_NOT_TO_SKIP = "such rows go with the outcome, so leaving them out would bias the result"


@dataclass(frozen=True)
class Request:
    """The columns that are to be read from a source."""

    names: Sequence[str]
    """Columns that should be there. They also tell the header from a title."""
    numbers: Collection[str] = ()
    """Those of them known to be numeric, which a fast parser may read as such."""
    all_columns: bool = False
    """Read every other column too."""
    verbatim: bool = False
    """Keep rows whose cells are all empty, because the output must line up with the input."""
    optional: Collection[str] = ("currency",)
    """Columns to read if they are there."""

    @cached_property
    def folded(self) -> frozenset[str]:
        """The `names`, as `fold` spells them."""
        return frozenset(map(fold, self.names))

    @cached_property
    def parents(self) -> frozenset[str]:
        """The columns of records that may hold a wanted field, as "seller" holds "seller.country". They are folded."""
        return frozenset(parent for name in (*self.names, *self.optional) for parent in parents_of(name))

    def wants(self, column: str) -> bool:
        """Whether a source's column is to be read."""
        if self.all_columns:
            return True
        name = fold(column)
        return name in self.folded or name in self.parents or name in map(fold, self.optional)

    def places_in(self, header: Sequence[str]) -> list[int]:
        """The places of the columns to read. If there are none, the first, which still gives the number of rows."""
        places = [place for place, name in enumerate(header) if self.wants(name)]
        return places or [0]

    def matches(self, header: Sequence[str]) -> int:
        """How many of the `names` a header holds."""
        return len(self.folded) - len({self._spellings[name][0] for name in self.missing_from(header)})

    def missing_from(self, header: Iterable[str]) -> list[str]:
        """Those of the `names` that are neither in a header, nor could be a field of one of its columns."""
        present = set(map(fold, header))
        return [name for name in self.names if present.isdisjoint(self._spellings[name])]

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        """For each of the `names`, itself folded, and then its parents."""
        return {name: [fold(name), *parents_of(name)] for name in self.names}


@dataclass(frozen=True)
class Chunk:
    """Some rows of a log as they were read, which can still say where each came from."""

    frame: pl.DataFrame
    source: str
    """The name of the file, for messages."""
    lines: int | pl.Series = 1
    """Each row's line, or the first row's where they follow on."""
    unit: str = "line"
    """What `lines` counts: "line", "row", "item" or "record"."""
    format: str = "frame"
    """One of "frame", "csv", "json", "events", "xlsx", "parquet" and "avro"."""
    is_semicolon: bool = False
    """Whether semicolons part the cells, as is usual where the decimal mark is a comma."""
    from_folders: tuple[str, ...] = ()
    """The columns that are not in the file, but in the names of its folders."""
    nameless: tuple[str, ...] = ()
    """The columns whose header cell is empty, as beside a table. They are read only if they are asked for."""

    @property
    def is_text(self) -> bool:
        """Whether the source has no types, so that text may stand for numbers."""
        return self.format in ("csv", "json", "xlsx")

    @property
    def is_events(self) -> bool:
        """Whether the rows were made from Prebid events."""
        return self.format == "events"

    def where(self, row: int) -> str:
        """The place of a row in its source, such as "log.csv, line 7"."""
        line = self.lines + row if isinstance(self.lines, int) else self.lines[row]
        return f"{self.source}, {self.unit} {line}"

    def find(self, name: str) -> str | None:
        """The column that `name` means, whatever its case and padding, and with spaces for underscores."""
        found = self._columns_by_folded_name.get(fold(name), [])
        if name in found:
            return name
        if len(found) > 1:
            raise InputError(f"{self.source}: {name!r} could mean any of {found}. Give the exact name.")
        return found[0] if found else None

    @cached_property
    def _columns_by_folded_name(self) -> dict[str, list[str]]:
        columns: dict[str, list[str]] = {}
        for column in self.frame.columns:
            columns.setdefault(fold(column), []).append(column)
        return columns

    def column(self, name: str) -> pl.Series:
        """The cells of the column that `name` means, under that name. A missing column is an `InputError`."""
        found = self.find(name)
        if found is None:
            raise _missing_column(self.source, name, self.frame.columns)
        _refuse_pattern(self.source, found)
        return self.frame.get_column(found).alias(name)

    def filter(self, keep: pl.Series) -> "Chunk":
        """The rows where `keep` is true, each with the line that it had."""
        lines = self.lines
        if isinstance(lines, int):
            lines = pl.int_range(lines, lines + len(self.frame), eager=True)
        return replace(self, frame=self.frame.filter(keep), lines=lines.filter(keep))


@dataclass
class BadRows:
    """Stops at the first bad row, or with `skip` counts them by reason."""

    skip: bool = False
    counts: Counter[str] = field(default_factory=Counter)
    first: dict[str, str] = field(default_factory=dict)
    """For each reason, the place of the first such row."""
    biasing_rows: int = 0
    """How many of the rows go with the outcome, so that those which are left are no fair sample."""

    def report(self, where: str, reason: str, detail: str = "", count: int = 1, biases: bool = False) -> None:
        """Raise an `InputError`, or count the rows.

        Args:
            where: The place of the first row.
            reason: What is wrong. Skipped rows are counted by it.
            detail: The cell, and any advice. Only the error shows it.
            count: How many rows have this fault.
            biases: Whether the rows go with the outcome. Skipping them is then not advised.
        """
        if not self.skip:
            remedy = f"Mend it: {WHY_NOT_TO_SKIP}" if biases else "Mend it, or set data.on_bad_rows=skip"
            raise InputError(f"{where}: {reason}{detail}. {remedy}.")
        self.counts[reason] += count
        self.first.setdefault(reason, where)
        if biases:
            self.biasing_rows += count

    def warn_of_skipped(self) -> list[Doubt]:
        """Warn of the rows that were skipped, if any. Returns the doubt about the bias that they leave."""
        if not self.counts:
            return []
        return warn_of_left_out(f"Skipped {self.counts.total():,} bad row(s): {self.summary()}.", self.biasing_rows)

    def summary(self) -> str:
        """The count and the first place for each reason, as part of a sentence."""
        parts = [f"{count:,} where {reason} (first at {self.first[reason]})" for reason, count in self.counts.items()]
        return "; ".join(parts)


def warn_of_left_out(what: str, with_the_outcome: int) -> list[Doubt]:
    """Warn of skipped rows or events. It is a doubt too if some of them go with the outcome."""
    if not with_the_outcome:
        warn(what)
        return []
    doubt = Doubt(
        f"{what} {with_the_outcome:,} of them go with the outcome, such as lots that did not sell, so the revenue and "
        "the reserves are biased without them."
    )
    warn(doubt.reason)
    return [doubt]


def fold(name: str) -> str:
    """The spelling in which column names are compared.

    >>> fold(" Top_Bid ")
    'top bid'
    """
    # Our own CSV files put an apostrophe before a name such as @timestamp.
    words = name.replace("\ufeff", "").lstrip("'").replace("_", " ").split()
    return unicodedata.normalize("NFC", " ".join(words).casefold())


def parents_of(name: str) -> list[str]:
    """The folded names of the columns that `name` could be a field of, the innermost first.

    >>> parents_of("Seller.address.city")
    ['seller.address', 'seller']
    """
    keys = name.split(".")
    return [fold(".".join(keys[:length])) for length in range(len(keys) - 1, 0, -1)]


def nameless_of(header: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """Those of `check_header`'s names that it made up for an empty cell."""
    return tuple(name for cell, name in zip(header, names, strict=True) if not cell.strip())


def check_header(source: str, header: Sequence[str], request: Request) -> list[str]:
    """Usable names for a header's cells. Refuses a header that lacks or repeats a needed column.

    >>> check_header("log.csv", [" bid ", "", "note", "note"], Request(["bid"]))
    ['bid', 'column_2', 'note', 'note_4']
    """
    if len(header) > limits.COLUMNS:
        raise InputError(f"{source} has {len(header):,} columns, and the limit is {limits.COLUMNS:,}.")

    names: dict[str, None] = {}  # A set that keeps its order.
    for number, cell in enumerate(header, 1):
        name = cell.strip() or f"column_{number}"
        if request.wants(name):
            _refuse_pattern(source, name)
        if name in names:
            if fold(name) in request.folded:
                raise InputError(f"{source} has two columns named {name!r}. Rename one.")
            name = f"{name}_{number}"
        names[name] = None
    # A first look at the file may have chosen a column by the name that it is given here.
    if missing := request.missing_from([*header, *names]):
        raise _missing_column(source, missing[0], header)
    return list(names)


def _missing_column(source: str, name: str, header: Sequence[str]) -> InputError:
    return InputError(f"{source} has no column {name!r}. {suggest(name, header)}")


def _refuse_pattern(source: str, name: str) -> None:
    is_regex = name.startswith("^") and name.endswith("$")
    if name == "*" or is_regex:
        raise InputError(f"{source}: Polars would take the column name {name!r} for a pattern. Rename it.")
