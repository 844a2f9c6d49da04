"""The bad rows of a chunk, each reported once, and whether leaving them out would bias the result."""

import math
from collections.abc import Collection
from typing import NamedTuple

import polars as pl

from reserve_torch._core import limits
from reserve_torch.data.io.chunk import BadRows, Chunk
from reserve_torch.data.io.numbers import Numbers

_NOT_A_NUMBER = "the value is not a number"
_SHOWN_CHARACTERS = 60
_LIST = r"^\[.*\]$"
_RECORD = r"^\{.*:.*\}$"
_PHRASE = r"\pL\s.*\d|\d.*\s\pL"
_ADVICE_FOR_CELLS = {
    _LIST: "; data.bids reads a list of bids in one cell",
    _RECORD: "; name one field of the record, as in price.amount",
    _PHRASE: "; data.phrases=true reads a cell's one amount",
}
"""For cells that are no number, but that some key would read."""
_WORDS = r"^[^\d#\[{][^\d#]*$"
"""A spreadsheet's errors, such as #VALUE!, say nothing of a sale, and an empty list or record is no word."""
_MOST_WORDS_SHOWN = 5

_CHANCE_STANDARD_ERRORS = 3
"""Bad rows whose prices rank this far from the others' are no random few."""


class Outcomes(NamedTuple):
    """What became of the auctions of a chunk."""

    columns: Collection[str]
    """The columns that tell it. Whether one of their cells is bad depends on what happened."""
    prices: pl.Series
    """What each row fetched or bid, with null for nothing."""


class Faults:
    """The bad rows of one chunk. Each is reported to `bad` once, for its first fault. Requests have no `outcomes`."""

    def __init__(self, chunk: Chunk, bad: BadRows, outcomes: Outcomes | None = None) -> None:
        self._chunk = chunk
        self._bad = bad
        self._outcomes = outcomes
        self.is_bad: pl.Series | None = None
        """True for each row with a fault. None while there is no such row."""

    def add(self, has_fault: pl.Series | None, column: str, reason: str, advice: str = "") -> None:
        """Mark the rows where `has_fault` is true, and report those that had no fault before.

        Args:
            has_fault: A flag for each row, where null means no. None stands for no row at all.
            column: The column to blame, whose cell is shown.
            reason: What is wrong. Skipped rows are counted by it.
            advice: What to do about it, starting with "; ".
        """
        if has_fault is None or not has_fault.any():
            return
        has_fault = has_fault.fill_null(False)
        was_bad = self.is_bad
        if self.is_bad is None:
            is_new = has_fault
            self.is_bad = has_fault
        else:
            is_new = has_fault & ~self.is_bad
            self.is_bad = has_fault | self.is_bad
        if not is_new.any():
            return

        row = is_new.arg_true()[0]
        cell = self._chunk.column(column)[row]
        shown = "" if cell is None else f" ({str(cell)[:_SHOWN_CHARACTERS]!r})"
        where = f"{self._chunk.where(row)}, column {column!r}"
        biases = self._goes_with_outcome(is_new, column, was_bad)
        self._bad.report(where, reason, shown + advice, count=int(is_new.sum()), biases=biases)

    def check_amount(self, column: str, amounts: Numbers) -> None:
        """Report the cells that are not a number, negative or too large. An empty one is no fault here."""
        unreadable = amounts.unreadable
        if unreadable is not None and unreadable.any():
            cells = self._chunk.column(column).cast(pl.String)
            for pattern, advice in _ADVICE_FOR_CELLS.items():
                self.add(unreadable & cells.str.contains(pattern), column, _NOT_A_NUMBER, advice)
            self.add(unreadable, column, _NOT_A_NUMBER)
        self.add(amounts.values < 0, column, "the value is negative")
        self.add(amounts.values > limits.PRICE, column, "the value is infinite or too large")

    def check_words(self, column: str, prices: Numbers, known_words: Collection[str]) -> None:
        """Report the words in a column of prices, with the `data.unsold` that would read them and the `known_words`."""
        if prices.unreadable is None or not prices.unreadable.any():
            return
        cells = self._chunk.column(column).cast(pl.String).str.strip_chars()
        is_word = prices.unreadable & cells.str.contains(_WORDS)
        found = cells.filter(is_word).unique(maintain_order=True).head(_MOST_WORDS_SHOWN)
        words = [*known_words, *found.str.head(_SHOWN_CHARACTERS)]
        listed = ",".join(map(repr, words))
        self.add(
            is_word, column, _NOT_A_NUMBER, f'; for words that mean no sale or no bid, set "data.unsold=[{listed}]"'
        )

    def _goes_with_outcome(self, is_faulty: pl.Series, column: str, was_bad: pl.Series | None) -> bool:
        """Whether the fault lies in the outcome itself, or strikes cheap or dear rows more than chance explains."""
        if self._outcomes is None:
            return False
        prices = self._outcomes.prices.fill_null(0.0)
        if was_bad is not None:
            # Rows that are out already could not have had this fault, so they say nothing of whom it strikes.
            prices = prices.filter(~was_bad)
            is_faulty = is_faulty.filter(~was_bad)
        return column in self._outcomes.columns or _ranks_apart(prices, is_faulty)


def _ranks_apart(values: pl.Series, is_chosen: pl.Series) -> bool:
    """Whether the chosen values lie above or below the others, by Wilcoxon's rank-sum test."""
    ranks = values.rank("average").to_numpy()
    chosen = ranks[is_chosen.to_numpy()]
    others = len(ranks) - len(chosen)
    if not others:
        return False
    standard_error = ranks.std() * math.sqrt(others / (len(chosen) * (len(ranks) - 1)))
    return bool(abs(chosen.mean() - ranks.mean()) > _CHANCE_STANDARD_ERRORS * standard_error)
