"""The check that a model of the auction gives back, at the logged reserve, what the log shows was paid.

A model that gets wrong what did happen cannot be trusted with what would happen under another reserve.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from torch import Tensor

from reserve_torch._core.findings import Doubt
from reserve_torch._core.messages import warn
from reserve_torch._core.money import amount
from reserve_torch.data.schema import BID, FLOOR, KEPT, PAID, SECOND, SOLD, TOP
from reserve_torch.data.spec import DataSpec
from reserve_torch.evaluation.replay import Replay
from reserve_torch.features.batch import Batch
from reserve_torch.mechanisms import GSP, FirstPrice, Mechanism
from reserve_torch.policy import Policy

_MOST_EXCESS = 0.01
"""A replay may earn this share more than was paid."""
_MOST_SHORTFALL = 0.03
"""And this share less. That flatters no model, and a winner often pays one step above the second bid."""
_MOST_ERROR_AGAINST_ITSELF = 0.05
"""Where the baseline is replayed from the same estimated values, a small error in them cancels."""
_STANDARD_ERRORS = 2.5
"""Where a model gives only the mean payment, a gap must be this far beyond chance."""
_MOST_SCATTER = 0.1
"""Where it gives each payment, its errors may add up to this share of what was paid, even if they cancel."""
_MANY_TIES = 0.05
"""Ties in this share of the auctions distort the values that are recovered from all of them."""


class Mismatch(NamedTuple):
    """Two means for one auction that should have been equal, and what the user can do about it."""

    paid: float
    replayed: float
    doubt: Doubt


@dataclass(frozen=True)
class _Payments:
    """What each auction paid, according to the log and to the model. All tensors have shape (auctions,)."""

    auctions: pl.DataFrame
    batch: Batch
    logged: Tensor
    replayed: Tensor

    @property
    def paid_mean(self) -> float:
        return self.batch.weighted_mean(self.logged)

    @property
    def replayed_mean(self) -> float:
        return self.batch.weighted_mean(self.replayed)

    @property
    def is_overstated(self) -> bool:
        return self.replayed_mean > self.paid_mean

    @property
    def mean_error(self) -> float:
        """How far an auction's two payments are apart on average, in whichever direction."""
        return self.batch.weighted_mean((self.replayed - self.logged).abs())

    @property
    def relative_gaps(self) -> Tensor:
        """Each gap as a share of the top bid, so that a few huge sales do not drown the rest."""
        top = _column(self.auctions, TOP)
        return torch.where(top > 0, (self.replayed - self.logged) / top, 0.0)


def reconcile(policy: Policy, replay: Replay, chose_auction: bool) -> Mismatch | None:
    """Run the scored auctions at their logged reserves, or at none, and compare the result with what was paid.

    Returns None if the two agree, or if the log does not show what was paid.
    """
    spec = policy.spec
    mechanism = policy.mechanism
    payments = _payments(spec, mechanism, replay)
    if payments is None:
        return None

    is_by_default = mechanism.name == "second_price" and not chose_auction
    is_wrong_by_default = is_by_default and spec.known_rule == "first_price"
    if not is_wrong_by_default and _do_agree(payments, spec, mechanism):
        return None

    figures = _both_figures(payments, spec, mechanism)
    if is_wrong_by_default:
        doubt = Doubt(
            "This source runs first-price auctions, and no auction was chosen, so they were replayed as second-price "
            f"ones. {figures} {_advice_on_first_price(spec)}"
        )
    elif mechanism.name == "second_price" and PAID not in replay.auctions:
        # To name this auction is to say that the source is not of its usual kind, and no column says otherwise.
        warn(f"auction=second_price is taken at your word, though this source usually runs first price. {figures}")
        return None
    else:
        cause = _likely_cause(payments, spec, mechanism)
        # A model that loses to what was paid, though the replay flatters it, really does lose.
        is_flattered = payments.is_overstated and PAID in payments.auctions
        doubt = Doubt(f"{figures} {cause}", only_overstates_gain=is_flattered)
    return Mismatch(payments.paid_mean, payments.replayed_mean, doubt)


def _payments(spec: DataSpec, mechanism: Mechanism, replay: Replay) -> _Payments | None:
    """Both accounts of the scored auctions, or None if there is only one."""
    auctions = replay.auctions
    if PAID in auctions:
        logged = _column(auctions, PAID)
    elif isinstance(mechanism, FirstPrice) or spec.known_rule == "first_price":
        logged = _winning_bids(auctions)
    else:
        return None

    if not mechanism.is_randomised:
        replayed = _replayed_payments(mechanism, auctions, replay.batch)
    elif spec.events:
        # Prebid says which bids it accepted, and randomised floors are scored by those.
        return None
    else:
        replayed = _winning_bids(auctions)

    if SOLD in auctions:
        # A lot that stayed unsold without a logged floor had a reserve that is not known.
        has_known_reserve = (_column(auctions, SOLD) > 0) | (_column(auctions, FLOOR) > 0)
        logged = logged * has_known_reserve
        replayed = replayed * has_known_reserve
    return _Payments(auctions, replay.batch, logged, replayed)


def _winning_bids(auctions: pl.DataFrame) -> Tensor:
    """What first-price auctions paid: the top bid if it met the floor, or else a deal that no floor binds."""
    top = _column(auctions, TOP)
    return torch.where(top >= _column(auctions, FLOOR), top, _column(auctions, KEPT))


def _replayed_payments(mechanism: Mechanism, auctions: pl.DataFrame, batch: Batch) -> Tensor:
    outcome = mechanism.settle(batch.per_reserve(_column(auctions, FLOOR)), batch)
    if batch.value is None:
        return outcome.revenue
    # What an unsold lot is worth counts as revenue, but no one pays it.
    return outcome.revenue - batch.value * (1 - outcome.sold.double())


def _do_agree(payments: _Payments, spec: DataSpec, mechanism: Mechanism) -> bool:
    # Recovered values give the mean payment, and click-through rates the mean number of clicks.
    if _is_sealed(mechanism) or isinstance(mechanism, GSP):
        return _are_means_close(payments, spec, mechanism) or _is_gap_by_chance(payments)
    is_each_close = payments.mean_error <= _MOST_SCATTER * payments.paid_mean
    return is_each_close and _are_means_close(payments, spec, mechanism)


def _are_means_close(payments: _Payments, spec: DataSpec, mechanism: Mechanism) -> bool:
    tolerance = _MOST_EXCESS if payments.is_overstated else _MOST_SHORTFALL
    if _is_sealed(mechanism) and not spec.paid:
        tolerance = _MOST_ERROR_AGAINST_ITSELF
    return abs(payments.replayed_mean - payments.paid_mean) <= tolerance * payments.paid_mean


def _is_gap_by_chance(payments: _Payments) -> bool:
    gaps = payments.batch.unit_sums(payments.relative_gaps)
    standard_error = gaps.std() / len(gaps) ** 0.5
    return bool(gaps.mean().abs() <= _STANDARD_ERRORS * standard_error)


def _both_figures(payments: _Payments, spec: DataSpec, mechanism: Mechanism) -> str:
    reserve = "At the logged floors" if spec.floor else "With no reserve"
    model = "the equilibrium" if _is_sealed(mechanism) else "the replay"
    source = f"{spec.paid!r} comes to" if spec.paid else "the winners paid"
    return (
        f"{reserve}, {model} earns {amount(payments.replayed_mean)} an auction, "
        f"but {source} {amount(payments.paid_mean)}."
    )


def _likely_cause(payments: _Payments, spec: DataSpec, mechanism: Mechanism) -> str:
    """A sentence or two on why the figures may differ, and what would mend that."""
    is_first_price = isinstance(mechanism, FirstPrice)
    is_tied = _has_tied_bids(payments.auctions)
    share_tied = float(is_tied.double().mean())
    do_ties_distort_values = _is_sealed(mechanism) and share_tied >= _MANY_TIES
    if payments.is_overstated and (do_ties_distort_values or _is_gap_within(payments, is_tied)):
        return (
            f"Tied bids are the likely cause: {share_tied:.0%} of the auctions have the same bid twice, and those "
            "count as rivals. If partners each list their joint bid, keep one row for it."
        )
    if _is_sealed(mechanism) and _were_winning_bids_paid(payments):
        return (
            "So the recovered values are wrong. Bidders may know something of each lot that data.features lacks, or "
            "may not bid as is assumed."
        )
    if is_first_price and _were_winning_bids_paid(payments):
        return (
            "Bidders who stayed under the floor did not raise their bids to it, as auction.response says that they "
            "would. Assume less, with a higher auction.shading or with auction.response=none."
        )
    if PAID not in payments.auctions:
        return (
            f"This source runs first-price auctions, which auction={mechanism.name} does not model. "
            f"{_advice_on_first_price(spec)}"
        )
    return _cause_in_paid_column(payments, spec, mechanism)


def _cause_in_paid_column(payments: _Payments, spec: DataSpec, mechanism: Mechanism) -> str:
    if isinstance(mechanism, GSP):
        return "Check auction.ctr and auction.pricing, and that data.paid is the total over an auction's slots."
    if _are_means_close(payments, spec, mechanism):
        return (
            f"The means agree only because errors cancel: an auction is off by {amount(payments.mean_error)} on "
            "average. Check that data.paid is of the same auction as the bids, and that data.floor was in force."
        )
    on_floors = "." if spec.floor else ", and name in data.floor any reserve that was in force."
    if payments.is_overstated:
        return (
            "The model would be credited with fees or lost sales. "
            f"Give data.paid in the same terms as the bids{on_floors}"
        )
    if _lacks_second_bids(spec, mechanism):
        return (
            "With no second bid, each sale is replayed at its reserve alone. If rival bids set the price, set "
            f"data.second_bid={spec.paid} too."
        )
    if not isinstance(mechanism, FirstPrice) and _were_top_bids_paid(payments):
        return f"Winners paid their own bids, as in a first-price auction. {_advice_on_first_price(spec)}"
    return f"Give data.paid in the same terms as the bids, without any premium or tax{on_floors}"


def _advice_on_first_price(spec: DataSpec) -> str:
    """The keys with which this log can be trained on as first price."""
    assumed = "auction.response=perfect auction.shading=0.7"
    if spec.events:
        return (
            "Train with auction=first_price data.floor=floor, and name the floors files that were served in "
            "data.floors_file. A live experiment keeps them in served/ in its folder; give the events of one of its "
            f"rounds. If your floors were not drawn at random, assume how bidders respond, as with {assumed}."
        )
    return (
        f"Train with auction=first_price, and assume how bidders respond, as with {assumed}. If floors were drawn at "
        "random, name them in data.floor instead of assuming."
    )


def _has_tied_bids(auctions: pl.DataFrame) -> Tensor:
    """Whether each auction has two equal bids, as far as its bids were kept."""
    if BID in auctions:
        bids = auctions[BID].list.filter(pl.element() > 0)
        is_tied = bids.list.n_unique() < bids.list.len()
    else:
        is_tied = (auctions[SECOND] == auctions[TOP]) & (auctions[TOP] > 0)
    return torch.from_numpy(is_tied.to_numpy(writable=True))


def _is_gap_within(payments: _Payments, is_suspect: Tensor) -> bool:
    """Whether the suspect auctions hold most of the gap, and the others have less than half as much each."""
    gaps = payments.relative_gaps
    if not is_suspect.any() or gaps[is_suspect].sum() <= gaps.sum() / 2:
        return False
    return bool(is_suspect.all() or gaps[~is_suspect].mean() < gaps[is_suspect].mean() / 2)


def _were_winning_bids_paid(payments: _Payments) -> bool:
    winning_bid = payments.batch.weighted_mean(_winning_bids(payments.auctions))
    return abs(payments.paid_mean - winning_bid) <= _MOST_EXCESS * winning_bid


def _were_top_bids_paid(payments: _Payments) -> bool:
    """Whether the auctions that sold paid their top bids, and neither less nor more."""
    top_bid = payments.batch.weighted_mean(_column(payments.auctions, TOP) * (payments.logged > 0))
    return abs(payments.paid_mean - top_bid) <= _MOST_EXCESS * top_bid


def _lacks_second_bids(spec: DataSpec, mechanism: Mechanism) -> bool:
    return mechanism.name == "second_price" and spec.is_posted_price


def _is_sealed(mechanism: Mechanism) -> bool:
    return isinstance(mechanism, FirstPrice) and mechanism.response == "equilibrium"


def _column(auctions: pl.DataFrame, name: str) -> Tensor:
    """A column in float64, or zeros if the log lacks it."""
    values = auctions[name].to_numpy() if name in auctions else np.zeros(len(auctions))
    return torch.from_numpy(values.astype(np.float64))
