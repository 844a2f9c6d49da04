"""`model=auto`: the demand network, if the validation auctions show that it beats the simple rivals."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from reserve_torch._core.options import Selection
from reserve_torch.features.batch import Batch
from reserve_torch.features.loader import EncodedLog
from reserve_torch.methods.leaderboard import LOGGED, Leaderboard
from reserve_torch.methods.model_choices import model_choices
from reserve_torch.methods.problem import Candidate, FitProblem
from reserve_torch.methods.replay.curves import train_curves, untrained_curves
from reserve_torch.methods.replay.exact import SegmentSearch, cross_validated_lead, fit_shared
from reserve_torch.methods.replay.hidden_bids import HiddenBids
from reserve_torch.methods.replay.recipes import fit_model, is_trained_by_gradient
from reserve_torch.models import Demand, ReserveModel
from reserve_torch.models.constant import Constant
from reserve_torch.models.curves.segment_demand import SegmentDemand
from reserve_torch.models.segments import Segments

NO_RESERVE = "no reserve"
_SMALL_LOG = 5000
"""On fewer auctions, a linear model can often show a gain where the network cannot."""
_CROSS_VALIDATED_AUCTIONS = 20_000
_FEWEST_ATOMS_TO_BLEND = 5
"""What the segments add to the network is the exact prices at which each one's bids pile up."""
_NETWORK_PRIORS = (30.0, 300.0)
"""In a blend with the segments, the network counts as one of these numbers of auctions."""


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
    evidence = problem.settings.model.settings.evidence
    no_reserve = board.enter(Candidate(NO_RESERVE, Constant(problem.layout)))
    label = "shared constant" if problem.mechanism.personal else "constant"
    constant = board.enter(fit_shared(problem, Constant.Settings().guard, label))

    is_constant_proven = _is_constant_proven(problem, board.lead(constant, no_reserve), evidence)

    def choose_among(models: list[Candidate]) -> Candidate:
        best = max(models, key=lambda candidate: board.revenues[candidate.label], default=constant)
        # A step up in complexity must be more than luck, and the step from no reserve most of all.
        passes = board.lead(best, no_reserve) > evidence
        if passes and board.lead(best, constant) > evidence / 2:
            chosen = best
        elif is_constant_proven:
            chosen = constant
        else:
            chosen = best if passes else no_reserve
        return against_logged_floors(board, chosen, logged, evidence / 2)

    models = _models_to_try(problem) if tries_models else []
    is_brief = hidden is None and _may_check_briefly(problem, models)
    entered = _enter_models(board, models, hidden, is_brief)
    chosen = choose_among(entered)
    is_network_served = chosen.model.price_curves is not None and not chosen.keeps_floors
    has_tried_network = any(model.name == Demand.name for model in models)
    tries_linear = has_tried_network and problem.settings.falls_back_on_linear and len(problem.train) < _SMALL_LOG
    if is_network_served or not (is_brief or tries_linear):
        return chosen

    if is_brief:
        # Some patterns show only late in training, so a network that lost in a brief check gets its whole length.
        entered = _enter_models(board, models, hidden, is_brief=False)
    if tries_linear:
        linear = Selection.parse("model", {"name": "linear", "link": "log"}, model_choices())
        entered += _enter_models(board, [linear], hidden, is_brief=False)
    return choose_among(entered)


def _is_constant_proven(problem: FitProblem, lead: float, evidence: float) -> bool:
    """Whether a constant beats no reserve, given its `lead` on the validation auctions.

    Where those leave it open, the training auctions have their say too. One number is cheap to cross-validate.
    """
    if lead > evidence or lead < -evidence / 2 or problem.settings.min_fill_rate:
        return lead > evidence
    training = problem.train.sample.subsample(_CROSS_VALIDATED_AUCTIONS)
    of_training = cross_validated_lead(problem, training)
    share = len(training) / (len(training) + len(problem.validation))
    return math.sqrt(share) * of_training + math.sqrt(1 - share) * lead > evidence


def _may_check_briefly(problem: FitProblem, models: list[Selection]) -> bool:
    """Whether a demand network is the only model to be trained, and will be trained further if it is chosen."""
    settings = problem.settings
    if not settings.trainer.refit or settings.min_fill_rate:
        return False
    trained = [model for model in models if is_trained_by_gradient(model)]
    return len(trained) == 1 and trained[0].name == Demand.name and trained[0].settings.bumps != 0


def _models_to_try(problem: FitProblem) -> list[Selection]:
    has_features = problem.layout.numeric or problem.layout.labels
    models = problem.settings.models if has_features else []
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


def _enter_models(
    board: Leaderboard, models: list[Selection], hidden: HiddenBids | None, is_brief: bool
) -> list[Candidate]:
    """Fit and enter each model in turn, and then the network's blend with the segments."""
    problem = board.problem
    entered: dict[str, Candidate] = {}
    for number, model in enumerate(models, 1):
        if is_brief and model.name == Demand.name:
            candidate = train_curves(problem, untrained_curves(problem, model), is_brief=True)
        else:
            candidate = fit_model(problem, model, hidden)
        if candidate.label in entered:
            candidate = replace(candidate, label=f"{candidate.label} {number}")
        entered[candidate.label] = board.enter(candidate)

    demand = entered.get(Demand.name)
    if demand is not None and (by := _columns_to_blend_by(problem, demand, entered.get(Segments.name))):
        blend = with_segments(problem, demand, by, _NETWORK_PRIORS)
        entered[blend.label] = board.enter(blend)
    return list(entered.values())


def _columns_to_blend_by(problem: FitProblem, demand: Candidate, segments: Candidate | None) -> tuple[str, ...]:
    """Those of the `segments` if that model was tried. Otherwise some labels, if bids pile up on many prices."""
    if segments is not None:
        return tuple(segments.model.settings.by)
    if demand.model.settings.atoms < _FEWEST_ATOMS_TO_BLEND:
        return ()
    return SegmentSearch(problem).best_columns(list(problem.layout.labels))


def with_segments(problem: FitProblem, demand: Candidate, by: tuple[str, ...], priors: Sequence[float]) -> Candidate:
    """Each segment's own curves, shrunk towards those of the demand network by the best of the `priors`."""

    def blend(network: ReserveModel, auctions: EncodedLog, prior: float) -> SegmentDemand:
        second_price = problem.mechanism.as_second_price(auctions.sample_on(problem.context.device))
        return SegmentDemand.around(cast(Demand, network), second_price, by, prior)

    blends = (blend(demand.model, problem.train, prior) for prior in priors)
    best = max(blends, key=problem.revenue) if len(priors) > 1 else next(blends)

    def refit(auctions: EncodedLog) -> SegmentDemand:
        return blend(demand.final(auctions), auctions, best.settings.prior)

    return Candidate(best.name, best, refit, is_half_trained=demand.is_half_trained)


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
    if earns_more and problem.advantage(board.earnings[chosen.label], revenue) > standard_errors:
        return chosen
    return replace(chosen, label=LOGGED, keeps_floors=True)
