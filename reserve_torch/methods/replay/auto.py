"""`model=auto`: fit several models, and keep the simplest that the validation auctions bear out."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from reserve_torch._core.options import Selection
from reserve_torch.features.batch import Batch
from reserve_torch.features.loader import EncodedLog
from reserve_torch.methods.leaderboard import LOGGED, Leaderboard
from reserve_torch.methods.model_choices import AutoSettings, model_choices
from reserve_torch.methods.problem import Candidate, FitProblem
from reserve_torch.methods.replay.exact import fit_shared
from reserve_torch.methods.replay.hidden_bids import HiddenBids
from reserve_torch.methods.replay.recipes import fit_model, takes_a_loss
from reserve_torch.models import Demand, ReserveModel
from reserve_torch.models.average import Average
from reserve_torch.models.constant import Constant
from reserve_torch.models.curves.segment_demand import SegmentDemand

NO_RESERVE = "no reserve"
_NETWORK_PRIORS = (30.0, 300.0)
"""In a blend with the segments, the network counts as one of these numbers of auctions."""
_LEAD_WORTH_TRAINING_FOR = 1.005
"""A model goes on training only while it can hope for this multiple of the demand network's revenue."""
_PRICE_OF_SPEED = 0.003
"""A model that predicts about ten times as fast is served if it is shown to lose less than this share of revenue."""
_FEWEST_UNITS_TO_PREFER_SPEED = 30_000
"""With fewer validation units, a quick model looks better than it is, since it was tuned on them."""


def choose_automatically(
    board: Leaderboard, hidden: HiddenBids | None, logged: Batch, tries_models: bool = True
) -> Candidate:
    """Enter every candidate on the board, and return the one to serve.

    Args:
        board: For the problem with any hidden bids filled in.
        hidden: What filled them in.
        logged: The validation auctions as they were logged, with the seller's own floors.
        tries_models: If not, the choice is between a constant and what the seller has.
    """
    problem = board.problem
    settings: AutoSettings = problem.settings.model.settings
    no_reserve = board.enter(Candidate(NO_RESERVE, Constant(problem.layout)))
    label = "shared constant" if problem.mechanism.personal else "constant"
    constant = board.enter(fit_shared(problem, Constant.Settings().guard, label))
    models = _enter_models(board, _models_to_try(problem, settings) if tries_models else [], hidden)
    best = max(models, key=lambda candidate: board.revenues[candidate.label], default=constant)

    def beats(candidate: Candidate, rival: Candidate, standard_errors: float) -> bool:
        return problem.lead(candidate.model, rival.model) > standard_errors

    # A step up in complexity must be more than luck, and the step from no reserve most of all.
    def is_clear_choice(candidate: Candidate) -> bool:
        return beats(candidate, no_reserve, settings.evidence) and beats(candidate, constant, settings.evidence / 2)

    favourite = _favourite_over(board, best, settings.evidence / 2)
    if favourite is not None and is_clear_choice(favourite):
        chosen = favourite
    elif is_clear_choice(best):
        chosen = best
    elif beats(constant, no_reserve, settings.evidence):
        chosen = constant
    else:
        chosen = best if beats(best, no_reserve, settings.evidence) else no_reserve

    quicker = _quicker_and_as_good(board, chosen, models, settings.evidence)
    if quicker is not None and is_clear_choice(quicker):
        chosen = quicker
    return against_logged_floors(board, chosen, logged, settings.evidence / 2)


def _favours_demand(problem: FitProblem) -> bool:
    """Whether the demand network sets the pace. It does unless the auction's rules are beyond its curves."""
    return problem.context.recipe.favours_demand and problem.mechanism.has_exact_terms


def _favourite_over(board: Leaderboard, best: Candidate, standard_errors: float) -> Candidate | None:
    """The favourite, if `best` earns more on validation but does not lead it by `standard_errors`.

    The favourite is the demand network, or its mean with the MLP if that earns more. The other models' epochs, columns
    and multiples were picked by their revenue on these very auctions, which flatters them. So for the comparison, the
    favourite is given its best multiple too.
    """
    problem = board.problem
    if Demand.name not in board.candidates or not _favours_demand(problem):
        return None
    means = [label for label, candidate in board.candidates.items() if isinstance(candidate.model, Average)]
    favourite = board.candidates[max([Demand.name, *means], key=lambda label: board.revenues[label])]
    if board.revenues[best.label] <= board.revenues[favourite.label]:
        return None
    is_beaten = problem.lead(best.model, _at_best_multiple(problem, favourite.model)) > standard_errors
    return None if is_beaten else favourite


def _quicker_and_as_good(
    board: Leaderboard, chosen: Candidate, models: list[Candidate], standard_errors: float
) -> Candidate | None:
    """The best model that is quick to predict, if a large log shows that the slow `chosen` earns hardly more."""
    problem = board.problem
    if problem.validation_units < _FEWEST_UNITS_TO_PREFER_SPEED or not _favours_demand(problem):
        return None
    quick = [candidate for candidate in models if not candidate.model.is_slow]
    if not chosen.model.is_slow or not quick:
        return None
    best = max(quick, key=lambda candidate: board.revenues[candidate.label])
    good_enough = (1 - _PRICE_OF_SPEED) * problem.outcome(chosen.model).revenue
    is_as_good = problem.advantage(problem.outcome(best.model).revenue, good_enough) > standard_errors
    return best if is_as_good else None


def _at_best_multiple(problem: FitProblem, model: ReserveModel) -> ReserveModel:
    """A copy of the model with the multiple that earns the most on validation, unless it is held to a fill target."""
    if problem.settings.min_fill_rate:
        return model
    rescaled = copy.deepcopy(model)
    rescaled.multiple *= problem.best_multiple(model)
    return rescaled


def _models_to_try(problem: FitProblem, settings: AutoSettings) -> list[Selection]:
    has_features = problem.layout.numeric or problem.layout.labels
    models = list(settings.selections) if has_features else []
    if problem.mechanism.personal:
        # Where reserves are personal, this is one reserve for each bidder.
        models.insert(0, Selection.parse("model", Constant.name, model_choices()))
    if problem.encoder.level or problem.encoder.texts:
        models = [_on_log_prices(model) for model in models]
    return models


def _on_log_prices(model: Selection) -> Selection:
    """The price level and the words are effects on the log price, so models at their defaults take a log link."""
    if model.choice not in ("linear", "mlp"):
        return model
    return Selection.parse("model", {"name": model.name, "link": "log"}, model_choices())


def _enter_models(board: Leaderboard, models: list[Selection], hidden: HiddenBids | None) -> list[Candidate]:
    """Fit and enter each model, and then the blends of those that blend well."""
    context = board.problem.context
    entered: list[Candidate] = []
    fitted: dict[str, Candidate] = {}
    numbered = list(enumerate(models, 1))
    if _favours_demand(board.problem):
        # The models that take a loss go last, so that they have a leader to race.
        numbered.sort(key=lambda pair: takes_a_loss(pair[1]))
    for number, model in numbered:
        candidate = fit_model(board.problem, model, hidden)
        if candidate.label in board.candidates:
            candidate = replace(candidate, label=f"{candidate.label} {number}")
        fitted[model.name] = candidate
        entered.append(board.enter(candidate))
        if candidate.label == Demand.name and _favours_demand(board.problem):
            leader = _at_best_multiple(board.problem, entered[-1].model)
            context.revenue_to_beat = _LEAD_WORTH_TRAINING_FOR * board.problem.revenue(leader)

    demand = fitted.get("demand")
    if demand is not None and "segments" in fitted:
        blend = with_segments(board.problem, demand, fitted["segments"].model.settings.by, _NETWORK_PRIORS)
        entered.append(board.enter(blend))
        if board.revenues[blend.label] >= board.revenues[demand.label]:
            demand = blend
    if demand is not None and "mlp" in fitted:
        entered.append(board.enter(mean_of(demand, fitted["mlp"])))
    return entered


def with_segments(problem: FitProblem, demand: Candidate, by: tuple[str, ...], priors: Sequence[float]) -> Candidate:
    """Each segment's own curves, shrunk towards those of the demand network by the best of the `priors`."""

    def blend(network: ReserveModel, auctions: EncodedLog, prior: float) -> SegmentDemand:
        second_price = problem.mechanism.as_second_price(auctions.sample_on(problem.context.device))
        return SegmentDemand.around(cast(Demand, network), second_price, by, prior)

    blends = (blend(demand.model, problem.train, prior) for prior in priors)
    best = max(blends, key=problem.revenue) if len(priors) > 1 else next(blends)

    def refit(auctions: EncodedLog) -> SegmentDemand:
        return blend(demand.final(auctions), auctions, best.settings.prior)

    return Candidate(best.name, best, refit)


def mean_of(first: Candidate, second: Candidate) -> Candidate:
    """The candidate whose reserve is the mean of these two's."""

    def refit(auctions: EncodedLog) -> Average:
        return Average.over(first.final(auctions), second.final(auctions))

    return Candidate(f"mean of {first.label} and {second.label}", Average.over(first.model, second.model), refit)


def against_logged_floors(board: Leaderboard, chosen: Candidate, logged: Batch, standard_errors: float) -> Candidate:
    """If the seller has floors already, they stay unless `chosen` beats them by `standard_errors`."""
    if logged.floor is None or not logged.floor.any():
        return chosen
    problem = board.problem
    floors = logged.per_reserve(logged.floor)
    bounded = problem.settings.bounds.apply(floors)
    outcome = problem.mechanism.settle(bounded, logged)
    if logged.weighted_mean(outcome.sold) < (problem.settings.min_fill_rate or 0):
        return chosen

    revenue = outcome.revenue
    if logged.paid is not None and (bounded == floors).all():
        # The floors can stay just as they were, so what they earn is known.
        revenue = logged.with_own_value(logged.paid)
    board.add_revenue(LOGGED, logged.weighted_mean(revenue))

    if board.revenues[LOGGED] <= board.revenues[NO_RESERVE]:
        # Dropping floors that earn nothing needs no proof.
        standard_errors = -math.inf
    earns_more = board.revenues[chosen.label] >= board.revenues[LOGGED]
    if earns_more and problem.advantage(problem.outcome(chosen.model).revenue, revenue) > standard_errors:
        return chosen
    return replace(chosen, label=LOGGED, keeps_floors=True)
