"""Numbers as people write them: either decimal mark, grouped thousands, currency signs."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from reserve_torch.data.io.chunk import Chunk
from reserve_torch.errors import InputError

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n", "-", "?")
MOSTLY = 0.95
"""A few stray words among numbers are faults to point out, not a reason to make labels of them all."""
SIGNS = {
    "US$": "USD",
    "R$": "BRL",
    "$": "USD",
    "€": "EUR",
    "£": "GBP",
    "¥": "JPY",
    "₹": "INR",
    "₩": "KRW",
    "₽": "RUB",
}

_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|INR|BRL|MXN|KRW|RUB|TRY|ZAR|SGD|HKD"
_CURRENCY = rf"(US\$|R\$|\p{{Sc}}|{_CODES})"
_GROUP_SPACE = r"(\d)[\s'’](\d{3})"


_DIGITS = r"\d(?:[\d.,'’]|\s\d{3}\b)*\d|\d"
_MONEY = rf"-?(?:{_CURRENCY}\s*-?(?:{_DIGITS})|(?:{_DIGITS})\s*{_CURRENCY})(?:\s?[kKmM]\b)?"


def _pattern(decimal: str, group: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}"
    return rf"^[+-]?(({whole})({decimal}\d*)?|{decimal}\d+)([eE][+-]?\d+)?%?$"


_PATTERNS = {"point": _pattern(r"\.", ","), "comma": _pattern(",", r"\.")}


class Numbers(NamedTuple):
    values: pl.Series
    """Float64, with null where a cell is empty or unreadable."""
    unreadable: pl.Series | None = None
    currency: pl.Series | None = None


def read_numbers(chunk: Chunk, names: Sequence[str], decimal: str | None) -> dict[str, Numbers]:
    """Parse columns together, so that one column's "0,5" can settle what another's "1,234" means."""
    columns = {name: chunk.column(name) for name in names}
    parsed, written = {}, {}
    for name, column in columns.items():
        if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
            parsed[name] = Numbers(column.cast(pl.Float64).fill_nan(None))
        elif column.dtype in (pl.String, pl.Categorical, pl.Enum):
            written[name] = column.cast(pl.String)
        else:
            raise InputError(f"{chunk.source}: column {name!r} must hold numbers, but its type is {column.dtype}.")
    if written and decimal != "comma" and not chunk.is_semicolon:
        plain = {name: text.cast(pl.Float64, strict=False) for name, text in written.items()}
        if all(plain[name].null_count() == text.null_count() for name, text in written.items()):
            return parsed | {name: Numbers(values.fill_nan(None)) for name, values in plain.items()}
    bare = {name: _bare(text) for name, text in written.items()}
    votes = {name: _comma_votes(text) for name, text in bare.items()}
    for name, text in bare.items():
        currency = written[name].str.extract(_CURRENCY).replace(SIGNS)
        # No one writes dollars or pounds to three decimals after a comma.
        is_english = not chunk.is_semicolon and written[name].str.contains(r"^\s*(US)?[$£]\d").any()
        mark = decimal or _decimal_mark(chunk, text, votes[name] or sum(votes.values()) or -is_english)
        parsed[name] = Numbers(*_parse(text, mark), currency if currency.count() else None)
    return parsed


def from_phrases(text: pl.Series) -> pl.Series:
    """The one amount of money in each cell, or else its one number. A cell with several is left as it is.

    >>> from_phrases(pl.Series(["Sold for $23,550 on 3/4/21", "Bid to 9100.", "2 for 5", None])).to_list()
    ['$23,550', '9100', '2 for 5', None]
    """
    money, numbers = (text.str.extract_all(pattern) for pattern in (_MONEY, rf"-?(?:{_DIGITS})(?:[kKmM]\b)?"))
    amounts = money.zip_with(money.list.len() > 0, numbers)
    return amounts.list.first().zip_with((amounts.list.len() == 1).fill_null(False), text)


def without_amount(text: pl.Series) -> pl.Series:
    return text.str.replace(rf"(?is)(?:{_CURRENCY}|\d).*", "")


def looks_numeric(text: pl.Series) -> bool:
    return numeric_share(text) >= MOSTLY


def numeric_share(text: pl.Series) -> float:
    """The share of filled cells that hold quantities, or 0 for a column of codes such as 007 or 64-bit ids."""
    counts = text.drop_nulls().alias("text").value_counts()
    counts = counts.with_columns(_bare(counts["text"])).filter(~pl.col("text").str.to_lowercase().is_in(MISSING))
    text, count = counts.get_columns()
    if not len(text) or text.str.contains(r"^(0\d+|-?\d{16,})$").any():
        return 0.0
    fits = max(
        count.filter(text.str.contains(f"{pattern}|^(?i)[+-]?inf(inity)?$")).sum() for pattern in _PATTERNS.values()
    )
    return float(fits) / float(count.sum())


def _bare(text: pl.Series) -> pl.Series:
    text = (
        text.str.normalize("NFKC")
        .str.replace(rf"\s*{_CURRENCY}\s*", "")
        .str.strip_chars()
        .str.replace("−", "-", literal=True)
    )
    # Accountants write a negative amount as (5.00) or 5.00-.
    text = text.str.replace(r"^\(([\d.,\s]+)\)$|^(\d+[.,][\d.,]+)-$", "-${1}${2}")
    return text.str.replace_all(_GROUP_SPACE, "${1}${2}").str.replace_all(_GROUP_SPACE, "${1}${2}")


def _comma_votes(text: pl.Series) -> int:
    """The cells that only a decimal comma explains, less those that only a decimal point does."""
    return int(text.str.contains(_PATTERNS["comma"]).sum()) - int(text.str.contains(_PATTERNS["point"]).sum())


def _decimal_mark(chunk: Chunk, text: pl.Series, comma_votes: int) -> str:
    if comma_votes:
        return "comma" if comma_votes > 0 else "point"
    either = text.str.contains(_PATTERNS["comma"]) & text.str.contains("[.,]" if chunk.is_semicolon else ",")
    if either.any():
        row = either.arg_true()[0]
        raise InputError(
            f"{chunk.where(row)}, column {text.name!r}: {text[row]!r} could have a decimal mark or a thousands "
            "separator. Say which mark is the decimal one: data.decimal=point or data.decimal=comma."
        )
    return "point"


def _parse(text: pl.Series, mark: str) -> tuple[pl.Series, pl.Series]:
    digits = text.str.replace_all("." if mark == "comma" else ",", "", literal=True)
    values = digits.str.replace(",", ".", literal=True).str.strip_suffix("%").cast(pl.Float64, strict=False)
    values = values / (1 + 99 * text.str.ends_with("%").cast(pl.Float64))
    fits = (text.str.contains(_PATTERNS[mark]) | values.is_infinite()).fill_null(False)
    unreadable = ~fits & ~text.fill_null("").str.to_lowercase().is_in(MISSING)
    return values.set(~fits, None), unreadable
