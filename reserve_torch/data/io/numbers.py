"""Numbers as people write them: either decimal mark, grouped thousands, currency signs."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from reserve_torch.data.io.chunk import Chunk
from reserve_torch.errors import InputError

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n", "-", "?")
"""The cells that mean no value, in lower case."""
MOSTLY = 0.95
"""A column is numeric if this share of its cells are. A few stray words among them are faults to point out."""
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
"""The currency that each sign is taken for."""

_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|INR|BRL|MXN|KRW|RUB|TRY|ZAR|SGD|HKD"
_CURRENCY = rf"(US\$|R\$|\p{{Sc}}|{_CODES})"
_DOLLARS_OR_POUNDS = r"^\s*(US)?[$£]\d"
_SPACED_THOUSANDS = r"(\d)[\s'’](\d{3})"
_ACCOUNTANTS_NEGATIVE = r"^\(([\d.,\s]+)\)$|^(\d+[.,][\d.,]+)-$"
"""(5.00) or 5.00-."""
_INFINITY = "^(?i)[+-]?inf(inity)?$"
_PLAIN_NUMBER = r"^-?[0-9]+(\.[0-9]+)?$"
_CODE_OR_ID = r"^(0\d+|-?\d{16,})$"
"""Digits that are no quantity: they have a leading zero, or more places than a float keeps."""

_DIGITS = r"\d(?:[\d.,'’]|\s\d{3}\b)*\d|\d"
# A k or an m is kept with its digits, so that $5k is refused and not read as 5.
_MONEY_IN_PHRASE = rf"-?(?:{_CURRENCY}\s*-?(?:{_DIGITS})|(?:{_DIGITS})\s*{_CURRENCY})(?:\s?[kKmM]\b)?"
_NUMBER_IN_PHRASE = rf"-?(?:{_DIGITS})(?:[kKmM]\b)?"


def _number_pattern(decimal: str, group: str) -> str:
    """The pattern of a cell that is one number, with these marks. Groups of two digits are India's."""
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}"
    unsigned = rf"({whole})({decimal}\d*)?|{decimal}\d+"
    exponent = r"[eE][+-]?\d+"
    return rf"^[+-]?({unsigned})({exponent})?%?$"


_NUMBER_PATTERNS = {
    "point": _number_pattern(decimal=r"\.", group=","),
    "comma": _number_pattern(decimal=",", group=r"\."),
}


class Numbers(NamedTuple):
    """One column, read as numbers."""

    values: pl.Series
    """Float64, with null where a cell is empty or unreadable."""
    unreadable: pl.Series | None = None
    """True where a cell holds something other than a number. None if no cell can."""
    currency: pl.Series | None = None
    """The currency that each cell names. None if no cell does."""


def read_numbers(chunk: Chunk, names: Sequence[str], decimal: str | None) -> dict[str, Numbers]:
    """Read some columns as numbers.

    They are read together, so that one column's "0,5" can settle what another's "1,234" means.

    Args:
        chunk: The rows.
        names: The columns to read.
        decimal: The decimal mark, "point" or "comma". With None the cells must show it, or it is an `InputError`.

    >>> chunk = Chunk(pl.DataFrame({"bid": ["1,234"], "floor": ["0,5"]}), "log.csv")
    >>> read_numbers(chunk, ["bid", "floor"], None)["bid"].values.to_list()
    [1.234]
    """
    columns = {name: chunk.column(name) for name in names}
    numbers = {}
    texts = {}
    for name, column in columns.items():
        if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
            numbers[name] = Numbers(column.cast(pl.Float64).fill_nan(None))
        elif column.dtype in (pl.String, pl.Categorical, pl.Enum):
            texts[name] = column.cast(pl.String)
        else:
            raise InputError(f"{chunk.source}: column {name!r} must hold numbers, but its type is {column.dtype}.")
    if not texts:
        return numbers

    if decimal != "comma" and not chunk.is_semicolon:
        plain = _read_plain(texts)
        if plain is not None:
            return numbers | plain
    return numbers | _read_formatted(chunk, texts, decimal)


def from_phrases(text: pl.Series) -> pl.Series:
    """The one amount of money in each cell, or else its one number. A cell with several is left as it is.

    >>> from_phrases(pl.Series(["Sold for $23,550 on 3/4/21", "Bid to 9100.", "2 for 5", None])).to_list()
    ['$23,550', '9100', '2 for 5', None]
    """
    money = text.str.extract_all(_MONEY_IN_PHRASE)
    numbers = text.str.extract_all(_NUMBER_IN_PHRASE)
    amounts = money.zip_with(money.list.len() > 0, numbers)
    has_one = (amounts.list.len() == 1).fill_null(False)
    return amounts.list.first().zip_with(has_one, text)


def without_amount(text: pl.Series) -> pl.Series:
    """Each cell up to its first digit or currency."""
    return text.str.replace(rf"(?is)(?:{_CURRENCY}|\d).*", "")


def looks_numeric(text: pl.Series) -> bool:
    """Whether nearly all filled cells hold quantities."""
    return numeric_share(text) >= MOSTLY


def numeric_share(text: pl.Series) -> float:
    """The share of filled cells that hold quantities, or 0 for a column of codes such as 007 or 64-bit ids."""
    if text.count() and text.str.contains(_PLAIN_NUMBER).all():
        return float(not text.str.contains(_CODE_OR_ID).any())
    distinct = text.drop_nulls().alias("text").value_counts()
    distinct = distinct.with_columns(_bare(distinct["text"]))
    distinct = distinct.filter(~pl.col("text").str.to_lowercase().is_in(MISSING))
    cells, counts = distinct.get_columns()
    if cells.is_empty() or cells.str.contains(_CODE_OR_ID).any():
        return 0.0

    readable_by_mark = []
    for pattern in _NUMBER_PATTERNS.values():
        is_number = cells.str.contains(f"{pattern}|{_INFINITY}")
        readable_by_mark.append(counts.filter(is_number).sum())
    return float(max(readable_by_mark)) / float(counts.sum())


def _read_plain(texts: dict[str, pl.Series]) -> dict[str, Numbers] | None:
    """The fast way, for numbers as a program writes them. None if any cell of any column is something else."""
    numbers = {}
    for name, text in texts.items():
        values = text.cast(pl.Float64, strict=False)
        if values.null_count() != text.null_count():
            return None
        numbers[name] = Numbers(values.fill_nan(None))
    return numbers


def _read_formatted(chunk: Chunk, texts: dict[str, pl.Series], decimal: str | None) -> dict[str, Numbers]:
    """The slow way, for numbers with currencies, grouped thousands or a decimal comma."""
    bare = {name: _bare(text) for name, text in texts.items()}
    comma_votes = {name: _comma_votes(text) for name, text in bare.items()}
    votes_of_all = sum(comma_votes.values())
    numbers = {}
    for name, text in texts.items():
        mark = decimal or _decimal_mark(chunk, text, bare[name], comma_votes[name] or votes_of_all)
        values, unreadable = _parse(bare[name], mark)
        currency = text.str.extract(_CURRENCY).replace(SIGNS)
        numbers[name] = Numbers(values, unreadable, currency if currency.count() else None)
    return numbers


def _bare(text: pl.Series) -> pl.Series:
    """The cells without currency, padding and spaces between thousands, and with an ordinary minus sign."""
    text = text.str.normalize("NFKC")
    text = text.str.replace(rf"\s*{_CURRENCY}\s*", "").str.strip_chars()
    text = text.str.replace("−", "-", literal=True)
    text = text.str.replace(_ACCOUNTANTS_NEGATIVE, "-${1}${2}")
    # Matches cannot overlap, so one pass closes only every second gap of 1 234 567.
    text = text.str.replace_all(_SPACED_THOUSANDS, "${1}${2}")
    return text.str.replace_all(_SPACED_THOUSANDS, "${1}${2}")


def _comma_votes(bare: pl.Series) -> int:
    """The cells that only a decimal comma explains, less those that only a decimal point does."""
    fit_comma = int(bare.str.contains(_NUMBER_PATTERNS["comma"]).sum())
    fit_point = int(bare.str.contains(_NUMBER_PATTERNS["point"]).sum())
    return fit_comma - fit_point


def _decimal_mark(chunk: Chunk, text: pl.Series, bare: pl.Series, comma_votes: int) -> str:
    """The mark that the votes choose. If they are even, a cell that could be read either way is refused."""
    if comma_votes:
        return "comma" if comma_votes > 0 else "point"
    # No one writes dollars or pounds to three decimals after a comma.
    if not chunk.is_semicolon and text.str.contains(_DOLLARS_OR_POUNDS).any():
        return "point"

    doubtful_marks = "[.,]" if chunk.is_semicolon else ","
    is_ambiguous = bare.str.contains(_NUMBER_PATTERNS["comma"]) & bare.str.contains(doubtful_marks)
    if is_ambiguous.any():
        row = is_ambiguous.arg_true()[0]
        raise InputError(
            f"{chunk.where(row)}, column {bare.name!r}: {bare[row]!r} could have a decimal mark or a thousands "
            "separator. Say which mark is the decimal one: data.decimal=point or data.decimal=comma."
        )
    return "point"


def _parse(bare: pl.Series, mark: str) -> tuple[pl.Series, pl.Series]:
    """The cells' values under this decimal mark, and which cells are unreadable."""
    thousands_separator = "." if mark == "comma" else ","
    digits = bare.str.replace_all(thousands_separator, "", literal=True)
    digits = digits.str.replace(",", ".", literal=True).str.strip_suffix("%")
    is_percentage = bare.str.ends_with("%").cast(pl.Float64)
    divisor = 1 + 99 * is_percentage  # 100 for a percentage, and else 1.
    values = digits.cast(pl.Float64, strict=False) / divisor

    is_number = (bare.str.contains(_NUMBER_PATTERNS[mark]) | values.is_infinite()).fill_null(False)
    is_missing = bare.fill_null("").str.to_lowercase().is_in(MISSING)
    return values.set(~is_number, None), ~is_number & ~is_missing
