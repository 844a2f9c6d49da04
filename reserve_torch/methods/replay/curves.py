"""Fitting a curve model, such as `demand`, by maximum likelihood."""

import copy
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from reserve_torch._core.options import Selection
from reserve_torch.features.batch import Batch
from reserve_torch.features.loader import EncodedLog, PackedLog
from reserve_torch.methods.problem import Candidate, FitProblem
from reserve_torch.models import CurveModel, Demand
from reserve_torch.models.base import MODELS
from reserve_torch.models.ramps import with_ramps
from reserve_torch.training.objectives import Likelihood, Score
from reserve_torch.training.stage import Stage

_BRIEF_SHARE = 5 / 12
"""The share of its usual epochs that a network gets before it is checked, if it is trained briefly."""
_REFIT_SHARE = 7 / 12
"""The share of them that its refit gets."""
_REFIT_LR_SHARE = 0.75
_REFIT_LR_SHARE_WITH_INIT = 0.2
"""A cycle of one epoch is too short to settle again after a high rate."""
_EARLY_BEST_POWER = 2
"""The refit's rate goes with this power of how late the best epoch came. After an early one, a model learns noise."""

_HELD_OUT_AUCTIONS = 5000
"""Epochs are compared on the same auctions, so this many tell their likelihoods apart."""
_STARTING_AUCTIONS = 1_000_000
"""A model's prices and starting distributions come from at most this many."""
_RAMP_AUCTIONS = 20_000
"""The ramps' knots are quantiles of at most this many."""


def fit_curves(problem: FitProblem, selection: Selection) -> Candidate:
    """Train a curve model, and keep the epoch that fits the validation auctions best."""
    return train_curves(problem, untrained_curves(problem, selection))


def train_curves(problem: FitProblem, model: CurveModel, is_brief: bool = False) -> Candidate:
    """`fit_curves`, for a model that has been built. It is trained in place.

    Args:
        problem: The auctions.
        model: The model to train.
        is_brief: Train it only for long enough to check it, and leave the rest to its refit.
    """
    likelihood = Likelihood(problem.train.sample, problem.mechanism.as_second_price)
    held_out = problem.validation.subsample(_HELD_OUT_AUCTIONS)
    held_out_fit = Score("log-likelihood", lambda model: likelihood.held_out(model, held_out))
    epochs = problem.epochs_for(model)
    first_epochs = max(1, round(_BRIEF_SHARE * epochs)) if is_brief else epochs
    stage = Stage(model.name, first_epochs, held_out_fit)
    # Revenue is too noisy to tell a cycle's last epochs apart, so it is worked out only for those who watch it.
    if problem.context.is_watched and not problem.has_hidden_bids:
        stage = replace(stage, score=Score("revenue", problem.revenue), keeps_by=held_out_fit)
    best_epoch = _run_packed(problem, model, stage, problem.train)

    def refit(auctions: EncodedLog) -> CurveModel:
        # In a timed log the latest auctions matter most, so the refit is a whole cycle at nearly the full rate.
        refit_epochs = problem.refit_epochs(round(_REFIT_SHARE * epochs), auctions)
        lr_share = _REFIT_LR_SHARE if problem.earlier is None else _REFIT_LR_SHARE_WITH_INIT
        lr_share *= (best_epoch / first_epochs) ** _EARLY_BEST_POWER
        final = copy.deepcopy(model)
        _run_packed(problem, final, Stage(f"{model.name} refit", refit_epochs, lr_share=lr_share), auctions)
        return final

    return Candidate(model.name, model, refit, is_half_trained=is_brief)


def untrained_curves(problem: FitProblem, selection: Selection) -> CurveModel:
    """A model whose prices, size and inputs suit the problem's auctions."""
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


def _run_packed(problem: FitProblem, model: CurveModel, stage: Stage, auctions: EncodedLog) -> int:
    """Run the stage with auctions of the same features side by side, so that the network runs once for them all."""
    # A batch size that the user gave counts auctions, and a packed row holds many.
    may_pack = model.takes_packed_rows and problem.context.trainer.batch_size is None
    packed = PackedLog.of(auctions, problem.mechanism.as_second_price) if may_pack else None
    if packed is None:
        return problem.run(model, stage, auctions)
    return problem.run(model, replace(stage, objective=Likelihood(packed.sample)), packed)
