"""Fitting a curve model, such as `demand`, by maximum likelihood."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from reserve_torch._core.options import Selection
from reserve_torch.features.batch import Batch
from reserve_torch.features.loader import EncodedLog, PackedLog
from reserve_torch.methods.problem import Candidate, FitProblem
from reserve_torch.methods.replay.networks import epochs_per_pass, refit_epochs, trained_further
from reserve_torch.models import CurveModel, Demand
from reserve_torch.models.base import MODELS
from reserve_torch.models.ramps import with_ramps
from reserve_torch.training.objectives import Likelihood, Score
from reserve_torch.training.stage import Stage, train_stage

# The cycle in which a demand network with bumps is trained.
_EPOCHS_ON_A_SMALL_LOG = 12
_FEWEST_EPOCHS = 4
_SHORTENS_BEYOND = 15_000
_SHORTENING_RATE = 0.35
"""Beyond so many auctions, the epochs fall with this power of their number."""
_NEARLY_EXACT = 0.99
"""Where the features explain this share of the log price, the network's own errors are most of what is left."""
_STEPS_AN_EPOCH = 32
_BRIEF_SHARE = 5 / 12
"""The share of those epochs that a network gets before it is checked, if it is trained briefly."""
_REFIT_SHARE = 7 / 12
"""The share of them that its refit gets."""
_REFIT_LR_SHARE = 0.75
_REFIT_LR_SHARE_WITH_INIT = 0.2
"""A cycle of one epoch is too short to settle again after a high rate."""

_HELD_OUT_AUCTIONS = 5000
"""Epochs are compared on the same auctions, so this many tell their likelihoods apart."""
_STARTING_AUCTIONS = 1_000_000
"""A model's prices and starting distributions come from at most this many."""
_RAMP_AUCTIONS = 20_000
"""The ramps' knots are quantiles of at most this many."""


def fit_curves(
    problem: FitProblem, selection: Selection, stops_on_likelihood: bool = False, is_brief: bool = False
) -> Candidate:
    """Train a curve model, and keep the epoch that does best on the validation auctions.

    Args:
        problem: The auctions.
        selection: The model.
        stops_on_likelihood: Judge an epoch by how well it fits the bids, where hidden ones leave its revenue unknown.
        is_brief: Train a network with bumps only for long enough to check it, and leave the rest to its refit.
    """
    return train_curves(problem, _untrained(problem, selection), stops_on_likelihood, is_brief)


def train_curves(
    problem: FitProblem, model: CurveModel, stops_on_likelihood: bool = False, is_brief: bool = False
) -> Candidate:
    """`fit_curves`, for a model that has been built. It is trained in place."""
    context = problem.context
    likelihood = Likelihood(problem.train.sample, problem.mechanism.as_second_price)
    held_out = problem.validation.subsample(_HELD_OUT_AUCTIONS)
    held_out_fit = Score("log-likelihood", lambda model: likelihood.held_out(model, held_out))
    score = held_out_fit if stops_on_likelihood else Score("revenue", problem.revenue)
    stage = Stage(model.name, likelihood, score, context.trainer.most_epochs, epochs_per_pass(problem.train))
    if isinstance(model, Demand):
        stage = _stage_for_demand(stage, model, problem, held_out_fit)

    is_brief = is_brief and model.trains_in_one_cycle
    first_stage = replace(stage, epochs=max(1, round(_BRIEF_SHARE * stage.epochs))) if is_brief else stage
    best_epoch = train_stage(model, *_packed_if_possible(problem, model, problem.train, first_stage), context)

    def refit(auctions: EncodedLog) -> CurveModel:
        last_stage = replace(stage, epochs=refit_epochs(stage, best_epoch))
        if model.trains_in_one_cycle:
            # In a timed log the latest auctions matter most, so the refit is a whole cycle at nearly the full rate.
            epochs = max(round(_REFIT_SHARE * stage.epochs), epochs_per_pass(auctions))
            lr_share = _REFIT_LR_SHARE if problem.earlier is None else _REFIT_LR_SHARE_WITH_INIT
            last_stage = replace(stage, epochs=min(epochs, context.trainer.most_epochs), lr_share=lr_share)
        return trained_further(model, *_packed_if_possible(problem, model, auctions, last_stage), context)

    return Candidate(model.name, model, refit, is_half_trained=is_brief)


def _stage_for_demand(stage: Stage, model: Demand, problem: FitProblem, held_out_fit: Score) -> Stage:
    """With bumps, the network runs through one cycle of a known length, and does not wait for its gains to end."""
    asked_epochs = model.settings.epochs
    if not model.settings.bumps:
        return replace(stage, epochs=min(asked_epochs or stage.epochs, stage.epochs))
    epochs = min(asked_epochs or _usual_epochs(problem), stage.epochs)
    records_revenue = problem.context.is_watched and stage.score is not held_out_fit
    return replace(
        stage,
        # Revenue is too noisy to tell a cycle's last epochs apart, so it is worked out only for those who watch it.
        score=stage.score if records_revenue else held_out_fit,
        keeps_by=held_out_fit if records_revenue else None,
        epochs=epochs,
        steps_an_epoch=_STEPS_AN_EPOCH,
    )


def _usual_epochs(problem: FitProblem) -> int:
    """The length of a cycle. A larger log needs fewer passes, but every auction is seen at least once."""
    shortening = min(1.0, _SHORTENS_BEYOND / problem.train.epoch_auctions) ** _SHORTENING_RATE
    epochs = round(_EPOCHS_ON_A_SMALL_LOG * shortening)
    # An earlier run has done the search for breakpoints, and `init` does not repeat it.
    breakpoints = problem.breakpoints if problem.earlier is None else None
    if breakpoints is not None and breakpoints.explained > _NEARLY_EXACT:
        epochs *= 2
    return max(epochs, _FEWEST_EPOCHS, epochs_per_pass(problem.train))


def _untrained(problem: FitProblem, selection: Selection) -> CurveModel:
    kind = cast(type[CurveModel], MODELS[selection.name])
    settings = dict(selection.given)
    auctions = _auctions_to_start_from(problem)
    pieces = None
    if issubclass(kind, Demand):
        pieces = _pieces(problem, auctions, has_bumps=settings.get("bumps") != 0)
        settings["pieces"] = len(pieces)
    with problem.context.seeded(kind.name):
        model = kind.for_data(problem.layout, auctions, **problem.limits, **settings)
    if pieces is not None and isinstance(model, Demand) and model.trunk.pieces is not None:
        model.trunk.pieces.place(pieces)
    return model


def _auctions_to_start_from(problem: FitProblem) -> Batch:
    """Those from which a model takes its list of prices. In a timed log, the latest may be the first at a new price."""
    parts = [problem.train.sample.subsample(_STARTING_AUCTIONS)]
    if problem.settings.data.time:
        parts.append(problem.validation.deflated())
    return Batch.concat([problem.mechanism.as_second_price(part) for part in parts])


def _pieces(problem: FitProblem, auctions: Batch, has_bumps: bool) -> Tensor:
    """The ramps and steps that a demand network reads. If there are none, it reads the plain numeric features."""
    breakpoints = problem.breakpoints
    if has_bumps:
        numeric = auctions.subsample(_RAMP_AUCTIONS).numeric
        if breakpoints is None:
            return with_ramps(numeric)
        # Ramps in a number that does not move the price would only give the network noise to learn.
        return torch.cat([with_ramps(numeric, cut=breakpoints.numbers), breakpoints.steps])
    # This network takes the pieces only where prices jump, and not where they only bend.
    if breakpoints is not None and len(breakpoints.steps):
        return breakpoints.pieces
    return torch.zeros(0)


def _packed_if_possible(
    problem: FitProblem, model: CurveModel, auctions: EncodedLog, stage: Stage
) -> tuple[EncodedLog, Stage]:
    """Put auctions with the same features side by side, so that the network runs once for them all."""
    context = problem.context
    # A batch size that the user gave counts auctions, and a packed row holds many.
    may_pack = model.takes_packed_rows and context.trainer.batch_size is None
    packed = PackedLog.of(auctions, problem.mechanism.as_second_price) if may_pack else None
    if packed is None:
        return auctions, stage
    return packed, replace(stage, objective=Likelihood(packed.sample))
