"""`auction.response=equilibrium`: the best reserve for the values behind sealed first-price bids.

`mechanisms/sealed.py` recovers the values (Guerre, Perrigne and Vuong 2000). Here they become one revenue curve, which
each lot stretches to its own scale.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import polars as pl
import torch

from reserve_torch._core.findings import Section
from reserve_torch._core.keys import warn_unused
from reserve_torch._core.messages import note, warn
from reserve_torch._core.types import Floats, Integers
from reserve_torch.errors import InputError
from reserve_torch.evaluation.assessment import Assessment
from reserve_torch.features.batch import Batch
from reserve_torch.features.loader import EncodedLog
from reserve_torch.mechanisms import FirstPrice
from reserve_torch.mechanisms.sealed import SealedBids
from reserve_torch.methods.base import Method
from reserve_torch.methods.leaderboard import Leaderboard
from reserve_torch.methods.model_choices import AUTO
from reserve_torch.methods.problem import Candidate, FitProblem, SelectionResult
from reserve_torch.methods.settings import Settings
from reserve_torch.models.curves.sealed import ScaledCurve
from reserve_torch.policy import Policy
from reserve_torch.report import charts

_MOST_AUCTIONS = 200_000
_RESERVES = 700
_BID_RANGE = (0.002, 0.99)
"""The quantiles of the bids between which reserves are tried, the upper one times `_HIGHEST_MARKUP`."""
_HIGHEST_MARKUP = 4.5
_LEAST_FILL = 0.15
"""No reserve that sells less is chosen: so few bids lie higher that they cannot show the curve."""
_RESAMPLES = 200
_INTERVAL = (0.025, 0.975)
_NARROWEST_INTERVAL = (0.98, 1.02)
"""As multiples of the best reserve. The top of a smoothed curve is a little off even with no noise at all."""
_DRAWN_RESERVES = 200

Estimate = Callable[..., tuple[Floats, Floats]]
"""From bids, relative reserves, and a random generator if the bids are to be resampled, to revenue and fill."""


class SealedBidEquilibrium(Method):
    """Reads the reserve off the revenue curve that the bidders' equilibrium implies. Nothing is trained."""

    name = "sealed bids"

    def applies_to(self, settings: Settings) -> bool:
        """Any model that is asked for by name is fitted to the recovered values by replay."""
        mechanism = settings.mechanism
        is_equilibrium = isinstance(mechanism, FirstPrice) and mechanism.response == "equilibrium"
        return is_equilibrium and settings.model.name == AUTO and settings.solver.name == "gradient"

    def made(self, policy: Policy) -> bool:
        return isinstance(policy.model, ScaledCurve)

    def check(self, settings: Settings) -> None:
        why = "the equilibrium's own curve sets the reserve"
        warn_unused("loss", "solver", "model.", "trainer.", why=why, but=["trainer.refit"])

    def fewest_auctions_for_a_gpu(self, settings: Settings) -> float:
        return math.inf

    def tunable(self, settings: Settings) -> set[str]:
        return {"candidates"}

    def fit(self, problem: FitProblem) -> SelectionResult:
        # Each fit writes its best reserve here, so that the metrics have that of the model which is served.
        facts: dict[str, object] = {}

        def fit(auctions: EncodedLog) -> ScaledCurve:
            model, best_reserve = _fit_curve(problem, auctions)
            facts.update(best_reserve)
            return model

        board = Leaderboard(problem)
        return board.result(board.enter(Candidate("equilibrium", fit(problem.train), fit, is_exact=True, facts=facts)))

    def sections(self, assessment: Assessment) -> list[Section]:
        policy = assessment.policy
        model = policy.model
        if not isinstance(model, ScaledCurve):
            return []
        lots = assessment.replay.batch
        scales = model.scale.predict(replace(lots, value=None))
        median_lot = lots.take(scales.argsort()[len(scales) // 2, None])
        highest = float(scales.median() * model.relative[model.allowed][-1])
        reserves = torch.linspace(0, highest, _DRAWN_RESERVES, dtype=torch.float64)
        revenue, fill = policy.curves_at(median_lot, reserves[None])
        table = pl.DataFrame(
            {"row": 0, "reserve": reserves.numpy(), "revenue": revenue[0].numpy(), "fill": fill[0].numpy()}
        )
        text = f"For the median lot, under the bids that each reserve would bring about. {policy.mechanism.assumption}"
        return [Section("Revenue against the reserve", text, [*charts.curves(table, ["the median lot"])])]


def _fit_curve(problem: FitProblem, auctions: EncodedLog) -> tuple[ScaledCurve, dict[str, object]]:
    """The model, and the metrics on the best reserve for a typical lot."""
    lots = problem.encoder.batch(auctions.log.sample(min(auctions.capacity, _MOST_AUCTIONS))).deflated()
    bids = SealedBids.of(lots, list(problem.layout.labels.values()))
    if bids is None:
        raise InputError("auction.response=equilibrium needs at least 20 bids in sales with two bidders or more.")
    if not (lots.second > 0).all():
        note("A sale with a single bid shows no markup. It is left out of the curve, and scored at that bid.")

    low, high = np.exp(np.quantile(bids.relative, _BID_RANGE))
    reserves = np.append(0, np.geomspace(low, _HIGHEST_MARKUP * high, _RESERVES))
    estimate: Estimate = SealedBids.curves
    if bids.overstates_gain(reserves):
        warn(
            "The bids in one sale are more alike than its features explain, so bidders know something that the "
            "log lacks. The curve replays each sale's own values, which gives a lower reserve than independent "
            "values would."
        )
        estimate = SealedBids.replayed
    revenue, fill = estimate(bids, reserves)

    model = ScaledCurve.of_arrays(
        problem.layout,
        scale_mean=bids.scale.mean,
        slopes=bids.scale.slopes,
        # The last effect is that of the number of bidders, which is no part of a lot's scale.
        label_effects=bids.scale.effects[:-1],
        relative=reserves,
        revenue=revenue,
        fill=fill,
        allowed=fill >= _LEAST_FILL,
    )
    rng = np.random.default_rng(problem.context.seed_for("sealed"))
    return model, _best_reserve(model, lots, bids, reserves, estimate, rng)


def _best_reserve(
    model: ScaledCurve, lots: Batch, bids: SealedBids, reserves: Floats, estimate: Estimate, rng: np.random.Generator
) -> dict[str, object]:
    """The best reserve for a lot of the median scale, with an interval from resampling the bids or their units."""
    scales = model.scale.predict(replace(lots, value=None))
    own_value = 0.0 if lots.value is None else float((lots.value / scales).median())

    def best_of(revenue: Floats, fill: Floats) -> float:
        payoff = np.where(fill >= _LEAST_FILL, revenue - own_value * fill, -np.inf)
        return reserves[payoff.argmax()]

    best = best_of(*estimate(bids, reserves))
    if lots.unit is None:
        curves = (estimate(bids, reserves, rng) for _ in range(_RESAMPLES))
    else:
        curves = (estimate(drawn, reserves) for drawn in _resamples_by_unit(bids, lots.unit.numpy(), rng))
    resampled = [best_of(*curve) for curve in curves]
    lower, upper = np.quantile([best, *resampled], _INTERVAL)
    lower = min(lower, _NARROWEST_INTERVAL[0] * best)
    upper = max(upper, _NARROWEST_INTERVAL[1] * best)
    typical = float(scales.median())
    return {"best_reserve": typical * best, "best_reserve_ci": [typical * lower, typical * upper]}


def _resamples_by_unit(bids: SealedBids, unit_of_lot: Integers, rng: np.random.Generator) -> Iterator[SealedBids]:
    """The bids of as many units as there are, drawn with replacement, again and again."""
    units, unit_of_bid = np.unique(unit_of_lot[bids.lot], return_inverse=True)
    for _ in range(_RESAMPLES):
        times_drawn = np.bincount(rng.integers(len(units), size=len(units)), minlength=len(units))[unit_of_bid]
        # A lot that is drawn twice becomes two lots, each with its bids together.
        draws = [np.flatnonzero(times_drawn > earlier) for earlier in range(times_drawn.max())]
        lot = np.concatenate([bids.lot[draw] + number * len(unit_of_lot) for number, draw in enumerate(draws)])
        drawn = np.concatenate(draws)
        yield replace(
            bids,
            relative=bids.relative[drawn],
            bidders=bids.bidders[drawn],
            group=bids.group[drawn],
            entries=bids.entries[drawn],
            lot=lot,
        )
