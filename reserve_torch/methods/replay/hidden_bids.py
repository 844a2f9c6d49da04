"""Logs in which a floor hid the low bids.

A demand model is fitted with the censored likelihood, and fills each hidden bid in with a draw from what it
could have been. Every other model and solver then trains and is selected on complete auctions.
"""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from reserve_torch._core.options import Selection
from reserve_torch.evaluation.replay import Replay
from reserve_torch.features.batch import Batch
from reserve_torch.features.censoring import hidden_below
from reserve_torch.features.loader import EncodedLog
from reserve_torch.methods.model_choices import model_choices
from reserve_torch.methods.problem import Candidate, FitProblem
from reserve_torch.methods.replay.curves import fit_curves
from reserve_torch.models import Demand
from reserve_torch.models.chunks import map_unique_rows
from reserve_torch.models.prices import bin_of

_DRAWN_ROWS = 2**14
_LEAST_CHANCE = 1e-30
"""Added to every chance, so that a bid which the model thinks impossible can still be drawn."""


@dataclass(frozen=True)
class HiddenBids:
    """A problem whose log hides some bids, and the demand model that was fitted to it."""

    logged: FitProblem
    selection: Selection
    """The settings of that demand model."""
    demand: Candidate

    def demand_candidate(self, selection: Selection) -> Candidate:
        """A demand model with these settings. Neither it nor its refit ever learns from bids that were drawn."""
        is_same = selection.settings == self.selection.settings
        demand = self.demand if is_same else fit_curves(self.logged, selection)
        return replace(demand, refit=lambda auctions: demand.final(EncodedLog(auctions.log, self.logged.train.encode)))


def with_imputer(problem: FitProblem) -> FitProblem:
    """The problem with the demand model that fills in its hidden bids, if it has any."""
    if not problem.has_hidden_bids:
        return problem
    return replace(problem, imputer=fit_curves(problem, _demand_selection(problem)))


def reveal_hidden_bids(problem: FitProblem) -> tuple[FitProblem, HiddenBids | None]:
    """The problem with its hidden bids filled in, and what filled them; or the same problem and None."""
    if not problem.has_hidden_bids:
        return problem, None
    selection = _demand_selection(problem)
    demand = problem.imputer
    if demand is None or problem.settings.model.name == Demand.name:
        demand = fit_curves(problem, selection)
    imputer = cast(Demand, (problem.imputer or demand).model)
    seed = problem.context.seed_for("hidden bids")
    completed = replace(
        problem,
        train=EncodedLog(problem.train.log, lambda frame: fill_in(problem.train.encode(frame), imputer, seed)),
        validation=fill_in(problem.validation, imputer, seed),
    )
    return completed, HiddenBids(problem, selection, demand)


def estimated_revenue(completed: FitProblem, replay: Replay) -> float:
    """What the replayed reserves earn once the hidden bids are filled in. The log alone gives only bounds."""
    auctions = completed.train.encode(replay.auctions)
    level = 1.0 if replay.batch.level is None else replay.batch.level
    revenue = level * completed.mechanism.settle(replay.reserve / level, auctions).revenue
    return auctions.weighted_mean(revenue)


def fill_in(batch: Batch, demand: Demand, seed: int) -> Batch:
    """The auctions with a draw for each hidden bid, and without their floors.

    Draws sit at the low end of their bin, and are 0 below the lowest bid ever logged: the cautious side.
    """
    generator = torch.Generator().manual_seed(seed)
    return Batch.concat([_filled_in(part, demand, generator) for part in batch.split(_DRAWN_ROWS)])


def _demand_selection(problem: FitProblem) -> Selection:
    """The user's settings where the model is `demand`, and otherwise its defaults."""
    model = problem.settings.model
    return model if model.name == Demand.name else Selection.parse("model", Demand.name, model_choices())


def _filled_in(logged: Batch, demand: Demand, generator: torch.Generator) -> Batch:
    """`fill_in`, for few enough auctions to hold all their distributions at once."""

    def distributions(numeric: Tensor, codes: Tensor) -> Tensor:
        return torch.stack(demand.distributions(numeric, codes), 1)

    def draw(chances: Tensor, is_possible: Tensor) -> Tensor:
        bins = torch.multinomial((chances + _LEAST_CHANCE) * is_possible, 1, generator=generator)
        return demand.prices[bins[:, 0]]

    def draw_below(limit: Tensor, chances: Tensor, seen: Tensor) -> Tensor:
        """A draw under `limit` where that is above 0, and elsewhere the bid that was seen."""
        is_possible = (demand.prices < limit[:, None]) | (demand.prices == 0)
        return torch.where(limit > 0, draw(chances, is_possible), seen)

    # The model knows prices at a level of 1.
    deflated = logged.deflated()
    chances = map_unique_rows(distributions, demand.as_input(deflated.numeric), deflated.codes)
    top_limit, second_limit = hidden_below(deflated)
    assert top_limit is not None and second_limit is not None

    top = draw_below(top_limit, chances[:, 0], deflated.top)
    if deflated.at_least is not None:
        # A lot that sold at its floor shows only that its value reached the floor.
        floor_price = demand.prices[bin_of(demand.prices, deflated.top), None]
        value = draw(chances[:, 0], demand.prices >= floor_price)
        top = top.maximum(value * deflated.at_least)
    second = deflated.second
    if demand.second is not None:
        second = draw_below(torch.minimum(second_limit, top), chances[:, 1], second)

    level = 1.0 if logged.level is None else logged.level
    # A top bid that was seen stays exactly as it was logged.
    top = logged.top.where(top == deflated.top, top * level)
    return replace(logged, top=top, second=torch.minimum(second * level, top), floor=None, at_least=None)
