"""Features that are outcomes of the auction. A model that sees one looks far better than it can be when served."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from reserve_torch._core.findings import Doubt
from reserve_torch._core.messages import warn
from reserve_torch._core.types import Floats
from reserve_torch.data.io.chunk import fold
from reserve_torch.data.log import Log
from reserve_torch.data.schema import FLOOR, PAID, SECOND, SOLD, TOP
from reserve_torch.evaluation.history import is_history
from reserve_torch.evaluation.outcome_words import is_named_like_a_result, outcome_phrases
from reserve_torch.evaluation.quoted_prices import Numbers, are_the_prices, numbers_in

_PRICES = {TOP: "the top bid", SECOND: "the second bid", PAID: "what was paid"}
_FEW = 20
"""Too few auctions, or distinct values, to judge by."""

_SEARCHED_AUCTIONS = 4000
_SEARCHED_BYTES = 400_000
"""Cells are searched for prices and words in at most so many auctions, with at most so much text in all."""

_FILLER_SHARE = 0.2
"""A number that more than this share of the rows have stands for an empty cell."""
_FEWEST_PAIRS = 200
_HARMLESS_AGREEMENT = 0.5
"""A feature whose Kendall's τ with the price is under this is cleared. A suspect one has about 0.8 or more."""
_SUSPECT_CORRELATION = 0.95
_SUSPECT_CORRELATION_IF_LISTED = 0.99
_SUSPECT_ROUGHNESS = 0.07
"""Bids in the order of a feature leave next to nothing to chance if their logs' second differences are under this."""

_FEWEST_RANGES = 4
_FEWEST_BIDS_IN_A_RANGE = 4
_SHARE_OF_RANGES_APART = 0.9
_WIDEST_GAP = 0.3
"""Ranges meet if the typical gap between them is under this share of their typical width."""

_NEARLY_ALL = 0.9
_HARDLY_ANY = 0.01

_BINS = 32
"""How many groups a number is cut into, to see how much of the bids it explains."""
_CHANCE_STANDARD_ERRORS = 4
_SUSPECT_EXPLAINED_SHARE = 0.02


def leaks(log: Log, sample: pl.DataFrame) -> Iterator[Doubt]:
    """Yield a doubt for each feature that behaves like an outcome. One that is only named like one gets a warning.

    Args:
        log: The log, for its settings and the roles of its columns.
        sample: Some of its auctions. A feature that is not in it is not checked.
    """
    are_features_listed = log.spec.features is not None
    trusted = _trusted_names(log)
    outcomes = sample[[name for name in (TOP, SECOND, PAID, FLOOR, SOLD) if name in sample]]
    for name in log.schema.features:
        if fold(name) in trusted or name not in sample:
            continue

        is_named = is_named_like_a_result(name, is_of_each_bid=log.schema.personal)
        is_text = name in log.schema.text
        symptom: str | None
        if name in log.varying:
            symptom = "differs between the bids of one auction"
        else:
            column = sample[name].list.first() if log.schema.personal else sample[name]
            symptom = _symptom(column, outcomes, is_listed=are_features_listed or is_text, is_named=is_named)
            if symptom and not _ending_told(column, outcomes) and is_history(log, name):
                continue

        key = "data.text" if is_text else "data.features"
        if symptom:
            yield Doubt(
                f"The feature {name!r} {symptom}, so it may be an outcome of the auction. Leave it out of "
                f"{key}, or list it in data.known if it is known before the reserve is set.",
                only_overstates_gain=True,
            )
        elif is_named and not are_features_listed:
            warn(
                f"The feature {name!r} is named like a result of the auction, though it does not move with the bids. "
                f"If it is not known before the reserve is set, leave it out of {key}."
            )


def _trusted_names(log: Log) -> set[str]:
    """The folded names of the columns that are not checked, being known beforehand."""
    spec = log.spec
    names = [*spec.known, spec.value_column, spec.floor]
    if log.schema.personal:
        names.append(spec.bidder)
    return {fold(name) for name in names if name}


def _symptom(column: pl.Series, sample: pl.DataFrame, is_listed: bool, is_named: bool) -> str | None:
    """How a feature gives itself away as an outcome, as the rest of the sentence "The feature ...", if it does.

    Args:
        column: The feature: numbers, labels or text.
        sample: The bids, payments and floors of its auctions.
        is_listed: Whether the user chose it as a feature.
        is_named: Whether it is named like a result.
    """
    top = sample[TOP]
    is_string = column.dtype == pl.String
    if is_string and _sorts_into_ranges(column, top):
        return "sorts the bids into ranges"

    step = _search_step(column)
    cells = column.gather_every(step)
    searched = sample.gather_every(step)
    if symptom := _price_in_cells(cells, searched, is_listed):
        return symptom
    if event := _ending_told(column, sample):
        return f"tells exactly which auctions {event}"
    if is_named and _explained_share(column, top) > _SUSPECT_EXPLAINED_SHARE:
        return "is named like a result and moves with the bids"
    return _outcome_in_words(cells, searched, is_named) if is_string else None


def _ending_told(column: pl.Series, sample: pl.DataFrame) -> str | None:
    """A way for an auction to end that the feature gives away, if there is one."""
    return next((event for event, did_happen in _events(sample).items() if _tells_exactly(column, did_happen)), None)


def _search_step(column: pl.Series) -> int:
    """Every how many rows to search, so that long texts take no longer than short ones."""
    by_rows = len(column) / _SEARCHED_AUCTIONS
    by_bytes = int(column.str.len_bytes().sum()) / _SEARCHED_BYTES if column.dtype == pl.String else 0
    return int(np.ceil(max(by_rows, by_bytes)))


def _events(auctions: pl.DataFrame) -> dict[str, pl.Series]:
    """The ways in which an auction can end, each with whether it did."""
    events = {"had a bid": auctions[TOP] > 0}
    if SOLD in auctions:
        events["sold"] = auctions[SOLD]
    elif PAID in auctions:
        events["sold"] = auctions[PAID] > 0
    elif FLOOR in auctions:
        events["sold"] = (auctions[TOP] > 0) & (auctions[TOP] >= auctions[FLOOR])
    return events


# Prices in the cells.


def _price_in_cells(cells: pl.Series, auctions: pl.DataFrame, is_listed: bool) -> str | None:
    """The symptom of a feature whose value, or a number in whose text, is one of the auction's prices or follows it."""
    is_string = cells.dtype == pl.String
    prices = {name: _prices_set_by_bids(auctions, key) for key, name in _PRICES.items() if key in auctions}
    prices["the gap between the top two bids"] = (auctions[TOP] - auctions[SECOND]).to_numpy()
    if not is_string:
        # A number may follow a price from below 0 too.
        values = cells.cast(pl.Float64).to_numpy()
        rows = np.flatnonzero(np.isfinite(values))
        for name, price in prices.items():
            if _follows(Numbers(rows, values[rows]), price, is_listed):
                return f"follows {name} almost exactly"

    for numbers in numbers_in(cells):
        for name, price in prices.items():
            if are_the_prices(numbers, price):
                return f"holds {name} in some or all of its cells"
            if is_string and _follows(numbers, price, is_listed=True):
                return f"holds a number that follows {name} almost exactly"
    return None


def _prices_set_by_bids(auctions: pl.DataFrame, key: str) -> Floats:
    """A column of prices, with 0 for those that are just the floor, since that was known beforehand."""
    prices = auctions[key].to_numpy()
    return prices * (prices != auctions[FLOOR].to_numpy()) if FLOOR in auctions else prices


def _follows(numbers: Numbers, prices: Floats, is_listed: bool) -> bool:
    """Whether some numbers rise or fall with their auctions' prices almost exactly.

    A feature that the user listed may well be strong. It is suspect only if it leaves next to nothing to chance.
    """
    own_prices = prices[numbers.rows]
    if not own_prices.any():
        return False
    _, which_value, counts = np.unique(numbers.values, return_inverse=True, return_counts=True)
    is_used = (own_prices > 0) & (counts[which_value] <= _FILLER_SHARE * len(own_prices))
    if _clearly_go_apart(numbers.values[is_used], own_prices[is_used]):
        return False
    values = pl.Series(numbers.values[is_used])
    bids = pl.Series(own_prices[is_used])
    if min(values.n_unique(), bids.n_unique()) <= _FEW:
        return False

    correlation = abs(np.corrcoef(values.rank(), bids.rank())[0, 1])
    if not is_listed:
        return bool(correlation > _SUSPECT_CORRELATION)
    if correlation < _SUSPECT_CORRELATION_IF_LISTED:
        return False

    log_bids = np.log(bids.gather(values.arg_sort()).to_numpy())
    roughness = np.median(np.abs(np.diff(log_bids, 2)))
    return bool(roughness < _SUSPECT_ROUGHNESS)


def _clearly_go_apart(values: Floats, bids: Floats) -> bool:
    """A first look, which clears nearly every feature: whether the two often fail to rise and fall together."""
    half = len(values) // 2
    agreement = np.sign(values[:half] - values[half : 2 * half]) * np.sign(bids[:half] - bids[half : 2 * half])
    pairs = np.count_nonzero(agreement)
    return bool(pairs >= _FEWEST_PAIRS and abs(agreement.sum()) < _HARMLESS_AGREEMENT * pairs)


# Words in the cells.


def _outcome_in_words(cells: pl.Series, auctions: pl.DataFrame, is_named: bool) -> str | None:
    """The symptom of a label or a text, some of whose words tell how the auction ended."""
    top = auctions[TOP]
    events = _events(auctions)
    phrases = outcome_phrases(cells)
    if phrases.count() >= _FEW:
        for outcome in (top, *events.values()):
            if _explained_share(phrases, outcome.cast(pl.Float64)) > _SUSPECT_EXPLAINED_SHARE:
                example = phrases.drop_nulls().mode().sort()[0]
                return f"has words of a result, such as {example!r}, that move with the bids"

    words = _common_words(cells)
    for event, did_happen in events.items():
        if word := _word_that_tells(words, did_happen):
            return f"tells by the word {word!r} which auctions {event}"
    if _sorts_into_ranges(_words_of_one_range(words, top), top):
        return "has words that sort the bids into ranges"
    if is_named and _share_explained_by_words(words, top) > _SUSPECT_EXPLAINED_SHARE:
        return "is named like a result and moves with the bids"
    return None


def _common_words(cells: pl.Series) -> pl.DataFrame:
    """Each `word` that is in enough cells to judge by, with each `row` that has it."""
    words = cells.str.to_lowercase().str.extract_all(r"\w+|[\p{So}]").list.unique().alias("word")
    found = words.to_frame().with_row_index("row").explode("word").drop_nulls()
    return found.filter(pl.len().over("word") >= _FEW)


def _word_that_tells(words: pl.DataFrame, did_happen: pl.Series) -> str | None:
    """A word that nearly all auctions with one ending have, and hardly any with the other."""
    for is_of_kind in (did_happen, ~did_happen):
        of_kind = int(is_of_kind.sum())
        others = len(is_of_kind) - of_kind
        if min(of_kind, others) < _FEW:
            return None
        marked = words.with_columns(is_of_kind=is_of_kind.gather(words["row"]))
        counts = marked.group_by("word").agg(within=pl.col("is_of_kind").sum(), outside=(~pl.col("is_of_kind")).sum())
        telling = counts.filter(
            pl.col("within") >= _NEARLY_ALL * of_kind, pl.col("outside") <= _HARDLY_ANY * min(of_kind, others)
        )
        if len(telling):
            return str(telling["word"].min())
    return None


def _words_of_one_range(words: pl.DataFrame, top: pl.Series) -> pl.Series:
    """For each row, a word that nearly all bids in some range have and no other bid has, or null."""
    bids = words.with_columns(rank=top.rank("ordinal").gather(words["row"]), count=pl.len().over("word"))
    bids_in_range = (pl.col("rank").max() - pl.col("rank").min() + 1).over("word")
    of_one_range = bids.filter(pl.col("count") >= _NEARLY_ALL * bids_in_range, pl.col("count") < len(top) / 2)
    narrowest = of_one_range.sort("count", "word").unique("row", keep="first")
    return pl.Series([None] * len(top), dtype=pl.String).scatter(narrowest["row"], narrowest["word"])


def _share_explained_by_words(words: pl.DataFrame, top: pl.Series) -> float:
    """As `_explained_share`, for texts that are all different. Half of them show what each word is worth."""
    ranked = words.with_columns(rank=top.rank().gather(words["row"]))
    is_even = pl.col("row") % 2 == 0
    worth = ranked.filter(is_even).group_by("word").agg(worth=pl.col("rank").mean())
    scores = ranked.filter(~is_even).join(worth, on="word").group_by("row").agg(pl.col("worth").mean())
    return _explained_share(scores["worth"], top.gather(scores["row"]))


# Whole values.


def _sorts_into_ranges(column: pl.Series, top: pl.Series) -> bool:
    """Whether a label's levels hold ranges of the bid that meet and do not overlap, as price buckets do."""
    ranges = (
        pl.DataFrame({"level": column, "bid": top})
        .filter(pl.col("bid") > 0, pl.col("level").is_not_null())
        .group_by("level")
        .agg(low=pl.col("bid").min(), high=pl.col("bid").max(), distinct=pl.col("bid").n_unique())
        .filter(pl.col("distinct") >= _FEWEST_BIDS_IN_A_RANGE)
        .sort("low")
    )
    if len(ranges) < _FEWEST_RANGES:
        return False
    low = ranges["low"].to_numpy()
    high = ranges["high"].to_numpy()
    gaps = low[1:] - high[:-1]
    do_not_overlap = (gaps >= 0).mean() > _SHARE_OF_RANGES_APART
    do_meet = np.median(gaps) < _WIDEST_GAP * np.median(high - low)
    return bool(do_not_overlap and do_meet)


def _tells_exactly(column: pl.Series, did_happen: pl.Series) -> bool:
    """Whether the auctions in which something did not happen all share one value, which no other auction has."""
    if min(did_happen.sum(), (~did_happen).sum()) < _FEW:
        return False
    values_without = column.filter(~did_happen).unique()
    if len(values_without) != 1:
        return False
    return not column.filter(did_happen).eq_missing(values_without[0]).any()


def _explained_share(column: pl.Series, top: pl.Series) -> float:
    """The share of the variance of the bids' ranks that the column explains, less what chance might."""
    groups = column
    if column.dtype != pl.String:
        groups = (column.rank("min") * _BINS / len(column)).floor()
    frame = pl.DataFrame({"group": groups, "rank": top.rank()})
    group_count = groups.n_unique()
    degrees_of_freedom = len(frame) - group_count
    variance = float(frame["rank"].var() or 0)  # type: ignore[arg-type]
    if not variance or degrees_of_freedom < _FEW:
        return 0.0

    residual = pl.col("rank") - pl.col("rank").mean().over("group")
    residual_variance = frame.select(residual.pow(2).sum()).item() / degrees_of_freedom
    by_chance = _CHANCE_STANDARD_ERRORS * np.sqrt(2 * group_count) / degrees_of_freedom
    return float(1 - residual_variance / variance - by_chance)
