"""Signs that a log is not what its keys say, so that replaying it would show a gain that is not there."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from reserve_torch._core.findings import Doubt
from reserve_torch._core.messages import warn
from reserve_torch._core.types import Floats
from reserve_torch.data.log import Log
from reserve_torch.data.schema import FLOOR, PAID, SECOND, SOLD, TOP
from reserve_torch.data.spec import DataSpec
from reserve_torch.data.strays import warn_of_strays
from reserve_torch.evaluation.leaks import leaks
from reserve_torch.evaluation.outcome_words import is_named_like_a_sale_price
from reserve_torch.mechanisms import Mechanism

SAMPLE_AUCTIONS = 20_000
"""How many auctions the checks look at."""

_MOST_BIDS_UNDER_A_FLOOR = 0.6
"""A "floor" with a larger share of the bids under it is more likely a ceiling."""
_CLEARLY_ABOVE_FLOOR = 1.001
"""A bid is above its floor, and not just rounded, past this multiple of it."""
_MOST_BIDS_ABOVE_FLOOR = 0.01
"""With a larger share of bids above the floor, the seller may well have got more than the floor."""
_MOST_TIES = 0.95
"""Of the auctions with a second bid. True rivals tie less often, however round their bids."""

# A feature is taken for a floor only in a log with enough auctions that have no bid, and enough that have one.
_LEAST_SHARE_WITHOUT_BID = 0.01
_FEWEST_WITH_BID = 20
# A floor comes close to some bids: at this quantile of the auctions, it is more than this share of the bid.
_CLOSEST_QUANTILE = 0.95
_CLOSE_SHARE_OF_BID = 0.8
_ROUNDING = 1e-9


def doubts_about(log: Log, mechanism: Mechanism) -> list[Doubt]:
    """Check a log for everything that would make its replay mislead, and warn of each doubt found.

    Args:
        log: The auctions to be scored.
        mechanism: The kind of auction that they are replayed as.
    """
    warn_of_strays(log)
    sample = log.sample(SAMPLE_AUCTIONS)
    floor_names = _features_like_floors(log, sample)
    doubts = [
        *_doubts_about_baseline(log.spec, sample, mechanism),
        *_doubts_about_sale_prices(log.spec, mechanism),
        *_doubts_about_echoes(log.spec, sample),
        *_doubts_about_goods(log, sample),
        *(_doubt_about_unnamed_floor(name) for name in floor_names),
        # A floor would also look like a leak, and one doubt about it is enough.
        *leaks(log, sample.drop(floor_names)),
    ]
    for doubt in doubts:
        warn(doubt.reason)
    return [*log.doubts, *doubts]


def _doubts_about_sale_prices(spec: DataSpec, mechanism: Mechanism) -> Iterator[Doubt]:
    """Prices that bidding reached seem to be replayed as the most that lone buyers would pay."""
    is_replayed_as_posted = mechanism.name == "second_price" and spec.is_posted_price
    # Beside a floor, such prices raise a doubt of their own.
    if not is_replayed_as_posted or spec.paid or spec.floor or not spec.top_bid:
        return
    if is_named_like_a_sale_price(spec.top_bid) and spec.top_bid not in spec.known:
        yield Doubt(
            f"{spec.top_bid!r} is named like the price that a lot sold for, but each sale is taken to pay only its "
            "reserve, so no figure compares with what you got. If bidding reached that price, set "
            f"data.paid={spec.top_bid} and data.second_bid={spec.top_bid}. If it is the most that the buyer would "
            "pay, list it in data.known."
        )


def _doubts_about_echoes(spec: DataSpec, sample: pl.DataFrame) -> Iterator[Doubt]:
    """Where an auction's bids are always all one bid, they are no rivals, and the log hides what a lone one paid."""
    # Naming the price as the second bid too says on purpose that bidding reached it.
    if PAID in sample or (spec.top_bid and spec.second_bid == spec.top_bid):
        return
    top = sample[TOP].to_numpy()
    second = sample[SECOND].to_numpy()
    has_rival = second > 0
    has_lone_bids = ((top > 0) & ~has_rival).any()
    if has_lone_bids and has_rival.sum() >= _FEWEST_WITH_BID and (second == top)[has_rival].mean() > _MOST_TIES:
        yield Doubt(
            "Wherever an auction has several bids, they are all one bid, as when one offer or price is listed several "
            "times. Auctions that list it once are then taken to have paid nothing. Keep one row for each bid, and "
            "name what was paid in data.paid."
        )


def _doubts_about_baseline(spec: DataSpec, sample: pl.DataFrame, mechanism: Mechanism) -> Iterator[Doubt]:
    """What the seller earns today, which the model is compared with, seems to be misread."""
    top = sample[TOP].to_numpy()
    second = sample[SECOND].to_numpy()
    floor = sample[FLOOR].to_numpy() if FLOOR in sample else np.zeros(len(sample))
    is_second_price = mechanism.capacity == 1 and mechanism.name != "first_price"

    # What was paid, where the log shows it, is checked by `reconcile`.
    if PAID in sample or not spec.floor or not top.any():
        return
    has_bid = top > 0
    share_under_floor = (top < floor)[has_bid].mean()
    bids_above_floor = (top > _CLEARLY_ABOVE_FLOOR * floor).sum()
    if share_under_floor > _MOST_BIDS_UNDER_A_FLOOR and not spec.events and not spec.tells_sales:
        yield Doubt(
            f"Most bids crowd under {spec.floor!r}, as they do under a ceiling in a tender that the lowest bid "
            "wins. Such auctions are not supported. If it is a floor, name what was paid in data.paid."
        )
    elif is_second_price and not second.any() and bids_above_floor > _MOST_BIDS_ABOVE_FLOOR * has_bid.sum():
        yield Doubt(
            f"With no second bid, the seller is taken to have got only {spec.floor!r}, though bids were higher. "
            "Name what was really paid in data.paid, or the second bid in data.second_bid.",
            only_overstates_gain=True,
        )


def _doubts_about_goods(log: Log, sample: pl.DataFrame) -> Iterator[Doubt]:
    """The log leaves open which lots sold, at what single prices, or why the others did not."""
    spec = log.spec
    for name in log.sale_columns:
        yield Doubt(
            f"{name!r} seems to say whether a lot sold, and unsold lots now count as sales. Set data.sold={name}; or, "
            "if it says something else, list it in data.known."
        )
    if spec.total:
        yield Doubt(
            f"Each price is an average: {spec.total!r} over {spec.weight!r}. Single bids scatter around it, so a "
            "reserve loses sales that this log cannot show. Test one on live traffic.",
            only_overstates_gain=True,
        )

    if not spec.tells_sales or spec.floor or sample[SOLD].all():
        return
    is_unsold_without_bid = ~sample[SOLD] & (sample[TOP] == 0)
    if is_unsold_without_bid.any():
        yield Doubt("Some unsold lots show no bid, and no reserve that one fell short of. Name it in data.floor.")
    elif spec.seller_value is None and PAID in sample:
        yield Doubt(
            "Sellers turned down the bids on the unsold lots, yet keeping a lot is taken to be worth nothing. "
            "Give its worth in data.seller_value.",
            only_overstates_gain=True,
        )


def _features_like_floors(log: Log, sample: pl.DataFrame) -> list[str]:
    """In a log that names no floor, the numeric features that behave like one."""
    if log.spec.floor or log.schema.personal:
        return []
    top = sample[TOP].to_numpy()
    if (top == 0).mean() < _LEAST_SHARE_WITHOUT_BID or (top > 0).sum() < _FEWEST_WITH_BID:
        return []
    suspects = [name for name in log.schema.numeric if name not in log.spec.known]
    return [name for name in suspects if _is_like_a_floor(sample[name].fill_null(0.0).to_numpy(), top)]


def _is_like_a_floor(values: Floats, top: Floats) -> bool:
    """Whether the values lie under every bid and close to some, and are mostly there when nothing was bid."""
    has_bid = top > 0
    share_of_bid = values[has_bid] / top[has_bid]
    is_under_every_bid = 0 <= share_of_bid.min() <= share_of_bid.max() <= 1 + _ROUNDING
    if not is_under_every_bid:
        return False
    is_close_to_some = np.quantile(share_of_bid, _CLOSEST_QUANTILE) > _CLOSE_SHARE_OF_BID
    # An outcome, such as the price paid, is 0 where nothing was bid. A floor is not.
    is_set_without_bids = (values[top == 0] > 0).mean() > 0.5
    return bool(is_close_to_some and is_set_without_bids)


def _doubt_about_unnamed_floor(name: str) -> Doubt:
    return Doubt(
        f"Every bid is 0 or at least {name!r}, so that looks like a floor that hid the lower bids. "
        f"Set data.floor={name}; if it is no floor, list it in data.known."
    )
