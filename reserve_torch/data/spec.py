"""What the user says about a log: where it is, what its columns mean, and how it is spelt."""

import codecs
from typing import Literal, Self

from pydantic import Field, PositiveFloat, field_validator

from reserve_torch.options import Names, Options

READING_KEYS = (
    *("path", "on_bad_rows", "events", "floors_file", "names", "member", "records", "sheet", "encoding", "delimiter"),
    *("decimal", "day_first", "date_format"),
)
"""The keys that say how a file is spelt, and not what its columns mean."""


TRAINING_KEYS = ("features", "categorical", "group", "test", "validation")
"""The keys that a trained run has settled."""


class DataSpec(Options):
    """The `data.*` keys. configs/data/default.yaml explains each."""

    path: str | None = None
    top_bid: str | None = None
    second_bid: str | None = None
    auction_id: Names | None = None
    bid: str | None = None
    bidder: str | None = None
    quality: str | None = None
    features: Names | None = None
    categorical: Names = ()
    time: str | None = None
    weight: str | None = None
    floor: str | None = None
    paid: str | None = None
    propensity: str | None = None
    known: Names = ()
    rule: Literal["first_price", "second_price"] | None = None
    group: str | None = None
    test: float = Field(default=0.2, ge=0, lt=1)
    validation: float = Field(default=0.2, gt=0, lt=1)
    on_bad_rows: Literal["error", "skip"] = "error"
    keep: dict[str, Names] | None = None
    stream: bool | None = None
    events: Literal["prebid"] | None = None
    floors_file: Names | None = None
    names: Names | None = None
    member: str | None = None
    records: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    day_first: bool | None = None
    date_format: str | None = None
    currency: str | None = None
    rates: dict[str, PositiveFloat] | None = None

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, delimiter: str | None) -> str | None:
        names = {
            "comma": ",",
            "semicolon": ";",
            "tab": "\t",
            "\\t": "\t",
            "pipe": "|",
            "caret": "^",
            "space": " ",
        }
        delimiter = names.get(delimiter or "", delimiter)
        if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
            raise ValueError("data.delimiter must be one character, or comma, semicolon, tab, pipe or caret.")
        return delimiter

    @field_validator("decimal", mode="before")
    @classmethod
    def _named_mark(cls, mark: object) -> object:
        return {".": "point", ",": "comma"}.get(str(mark), mark)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            b"text".decode(encoding or "utf-8", "ignore")
        except LookupError:
            raise ValueError(f"data.encoding={encoding} is not a text encoding, such as utf-8 or cp1252.") from None
        return encoding and codecs.lookup(encoding).name

    @property
    def outcomes(self) -> list[str]:
        """The columns that are known only once an auction is over."""
        return [name for name in (self.top_bid, self.second_bid, self.bid, self.paid) if name is not None]

    @property
    def known_rule(self) -> str | None:
        """The auction that the log's source is known to run."""
        return self.rule or ("first_price" if self.events == "prebid" else None)

    @property
    def has_bid_rows(self) -> bool:
        return self.bid is not None

    @property
    def is_posted_price(self) -> bool:
        return self.bid is None and self.second_bid is None

    def roles(self) -> list[str]:
        """The columns that have a job other than being a feature."""
        named = (self.top_bid, self.second_bid, self.bid, self.bidder, self.quality, self.time, self.weight)
        others = (*(self.auction_id or ()), self.floor, self.paid, self.propensity, self.currency, *(self.keep or ()))
        return list(dict.fromkeys(name for name in (*named, *others) if name is not None))

    def amounts(self) -> list[str]:
        named = (
            self.top_bid,
            self.second_bid,
            self.bid,
            self.floor,
            self.paid,
            self.propensity,
            self.weight,
            self.quality,
        )
        return [name for name in named if name is not None]

    def columns_only(self) -> Self:
        """Without what describes one particular file: what a saved model hands on to the next log."""
        return self.replace(
            path=None,
            on_bad_rows="error",
            stream=None,
            floors_file=None,
            member=None,
            records=None,
            sheet=None,
            encoding=None,
            delimiter=None,
            decimal=None,
        )
