"""A policy's figures on one log, and the checks on whether those figures can be believed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl
import torch
from torch import Tensor

from reserve_torch._core.findings import Doubt
from reserve_torch._core.messages import note, warn
from reserve_torch.data.log import Log
from reserve_torch.evaluation.amounts import Amounts
from reserve_torch.evaluation.reconciliation import reconcile
from reserve_torch.evaluation.replay import Replay, metrics_of, replay
from reserve_torch.evaluation.rival import with_fresh_constants
from reserve_torch.evaluation.verdict import decide_replay
from reserve_torch.features.batch import Batch
from reserve_torch.mechanisms import GSP, FirstPrice, Mechanism
from reserve_torch.policy import Policy

SetReserves = Callable[[pl.DataFrame], Tensor]
"""Gives the reserves for each block of a log's auctions, which it sees in order."""

_MOST_UNTRIED = 0.05
"""The share of auctions in which a model's floor may be one that the log never tried."""
_ROUNDING = 1e-9


@dataclass
class Assessment:
    """All that scoring a policy on a log found."""

    policy: Policy
    replay: Replay
    metrics: dict[str, Any]
    mechanism: Mechanism
    """The rules by which the reserves were scored."""
    has_fixed_model: bool = True
    """Whether the policy's model set the reserves, so that the report can ask it for others."""
    curves: Policy | None = None
    """A demand model to draw, where the policy is none itself."""
    rivals: dict[str, Policy] = field(default_factory=dict)
    """Other reserves for each bidder, to compare with."""

    def decide(self, doubts: Sequence[Doubt], chose_auction: bool) -> list[Doubt]:
        """Put the verdict in the metrics, and return all the doubts that went into it.

        Args:
            doubts: Those about the log. Those about the figures are added here.
            chose_auction: Whether the user named the kind of auction, and did not just get the default.
        """
        mismatch = reconcile(self.policy, self.replay, chose_auction)
        if mismatch is not None:
            warn(mismatch.doubt.reason)
            doubts = [mismatch.doubt, *doubts]
            self.metrics["unreconciled"] = {"paid": mismatch.paid, "replayed": mismatch.replayed}
        untried = self.metrics.get("untried", 0)
        if untried > _MOST_UNTRIED:
            doubts = [*doubts, Doubt(f"This log never tried the model's floor in {untried:.0%} of its auctions.")]
        self.metrics |= decide_replay(self.metrics, doubts)
        return list(doubts)


def assess(
    policy: Policy,
    log: Log,
    set_reserves: SetReserves | None = None,
    mechanism: Mechanism | None = None,
    measure: Callable[[Tensor, Batch], Amounts] | None = None,
) -> Assessment:
    """Score reserves on a log. Callers go through a `Scorer`, which knows the arguments that its policy needs.

    Args:
        policy: It gives the baselines, and by default the reserves and the rules.
        log: The auctions to score.
        set_reserves: Other reserves.
        mechanism: Other rules.
        measure: What to sum for each auction, in place of what replaying its bids gives.
    """
    mechanism = mechanism or policy.mechanism
    (policy,) = with_fresh_constants([(policy, log)])
    replayed = replay(policy, log, set_reserves, measure)
    batch = replayed.batch
    metrics = metrics_of(replayed.sums)
    metrics["auction"] = policy.mechanism.name
    metrics["skipped_rows"] = log.skipped.total()
    if isinstance(mechanism, FirstPrice) and mechanism.response is not None:
        metrics["rests_on_response_model"] = mechanism.response
    if isinstance(mechanism, GSP):
        metrics["fits_no_equilibrium"] = _share_off_equilibrium(mechanism, policy, replayed)
    if "revenue_logged" in metrics and log.spec.floor is None:
        metrics["logged_is_paid"] = True
    if log.spec.seller_value is not None:
        metrics["seller_value"] = batch.weighted_mean(batch.with_own_value(paid=torch.zeros_like(batch.top)))

    if "below_logged_floor" in metrics:
        note(
            "Bids under the logged floor are unknown. Each figure takes the end of its bounds that is worst for the "
            "model: the lowest for the model, the highest for no reserve and for the constant."
        )
    return Assessment(policy, replayed, metrics, mechanism)


def _share_off_equilibrium(mechanism: GSP, policy: Policy, replayed: Replay) -> float:
    """The share of auctions whose bids no symmetric equilibrium explains, with a warning if there are any."""
    fits = mechanism.fits_equilibrium(policy.encoder.batch(replayed.auctions))
    share = 1 - replayed.batch.weighted_mean(fits.double())
    if share > _ROUNDING:
        warn(
            f"In {share:.1%} of auctions the bids fit no symmetric equilibrium: they imply that a bidder in a lower "
            "slot values a click more than the one above. Such values are cut to the one above. Check auction.ctr."
        )
    return share
