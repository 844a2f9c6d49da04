"""Fitting a model that gives a reserve directly (linear, MLP, kernel or the user's own) by gradient."""

import copy
import math
from dataclasses import replace
from typing import Any, cast

from reserve_torch._core.options import Options, Selection
from reserve_torch.features.loader import EncodedLog
from reserve_torch.methods.problem import Candidate, FitProblem
from reserve_torch.models import MLP, DirectModel, Kernel, Linear
from reserve_torch.models.base import MODELS
from reserve_torch.models.constant import Constant
from reserve_torch.models.kernel import principal_hessian_directions
from reserve_torch.training.objectives import Revenue, Score
from reserve_torch.training.stage import Stage

_REFIT_SHARE = 0.25
"""The share of a model's epochs that its refit gets."""
_CORRECTING_LR_SHARE = 0.3
"""The share of its learning rate that a model gets once it has been through a cycle."""
_LEARNT_DIRECTIONS = 2
_NO_BETTER_THAN_FLAT = 1.01
"""A linear model that earns at most this multiple of a constant's revenue has found no slope."""
_DIRECTION_AUCTIONS = 100_000


class GradientSettings(Options):
    """The settings of `solver=gradient`."""

    warm_start: bool = True
    """First regress on the top bid."""
    line_search: bool = True
    """Scale the reserves by their best multiple on the validation auctions."""


def fit_direct(problem: FitProblem, selection: Selection) -> Candidate:
    """Train a linear, MLP, kernel or custom model, and return the variant that earns most on validation."""
    kind = cast(type[DirectModel], MODELS[selection.name])
    solver: GradientSettings = problem.settings.solver.settings
    trained = []
    for name, changes in _variants(problem, kind, selection).items():
        with problem.context.seeded(kind.name):
            model = kind.for_data(problem.layout, problem.train.sample, **selection.given | changes)
        _place_pieces(model, problem)
        trained.append(train_on_revenue(problem, name, model, solver))
    best = _best_of(problem, trained)
    if isinstance(best.model, Linear) and _is_stuck(problem, best.model):
        return _best_of(problem, [best, *_restarts(problem, best.model, solver)])
    return best


def train_on_revenue(
    problem: FitProblem, name: str, model: DirectModel, solver: GradientSettings, is_trained: bool = False
) -> Candidate:
    """Train a model in place, and give its reserves their best multiple.

    Args:
        problem: The auctions.
        name: What its stages are called, in the report and in checkpoints.
        model: The model to train.
        solver: Whether it gets the warm start, and the multiple. A baseline loss gets neither.
        is_trained: Whether it has been through a cycle before, and needs only small corrections.
    """
    loss = problem.settings.new_loss()
    has_line_search = solver.line_search and not loss.is_baseline
    score = Score("revenue", problem.revenue_at_best_multiple if has_line_search else problem.revenue)
    stage = Stage(name, problem.epochs_for(model), score, loss=loss, has_warm_start=solver.warm_start)
    sharpest_loss = Revenue(problem.mechanism, problem.train.sample, loss)
    correcting = replace(stage, objective=sharpest_loss, lr_share=_CORRECTING_LR_SHARE)
    if is_trained and solver.warm_start:
        # The warm start takes half of the cycle.
        stage = replace(stage, epochs=2 * stage.epochs)
    elif is_trained and not loss.is_baseline:
        stage = correcting
    problem.run(model, stage, problem.train)
    if has_line_search:
        model.multiple *= problem.safe_multiple(model)

    def refit(auctions: EncodedLog) -> DirectModel:
        final = copy.deepcopy(model)
        epochs = problem.refit_epochs(math.ceil(_REFIT_SHARE * stage.epochs), auctions)
        last_stage = replace(correcting, name=f"{name} refit", epochs=epochs, score=None)
        problem.run(final, last_stage, auctions)
        if has_line_search:
            _hold_height(problem, final, model)
        return final

    return Candidate(model.name, model, refit)


def _place_pieces(model: DirectModel, problem: FitProblem) -> None:
    """Put a network's ramps and steps, if it has any, where the log's prices bend and jump."""
    if isinstance(model, MLP) and model.trunk.pieces is not None and problem.breakpoints:
        model.trunk.pieces.place(problem.breakpoints.pieces)


def _variants(problem: FitProblem, kind: type[DirectModel], selection: Selection) -> dict[str, dict[str, Any]]:
    """The name of each variant to train, and the settings by which it differs from what was asked for.

    There is one for each `weight_decay`, since a noisy log needs a strong one and a clear log a weak one.
    """
    decays = selection.settings.weight_decay
    if isinstance(decays, tuple):
        variants = {f"{kind.name}, decay {decay:g}": {"weight_decay": decay} for decay in decays}
        weakest = min(decays)
    else:
        variants = {kind.name: {"weight_decay": decays}}
        weakest = decays

    if issubclass(kind, MLP):
        variants = {name: changes | {"pieces": 0} for name, changes in variants.items()}
        if problem.breakpoints:
            of_pieces = {"weight_decay": weakest, "pieces": len(problem.breakpoints.pieces)}
            if selection.settings.link == "auto":
                # The breakpoints were found in the log price.
                of_pieces["link"] = "log"
            variants = {f"{kind.name} of pieces": of_pieces, **variants}
    has_many_numbers = len(problem.layout.numeric) > _LEARNT_DIRECTIONS
    if issubclass(kind, Kernel) and has_many_numbers:
        variants[f"{kind.name}, learnt metric"] = {"weight_decay": weakest, "directions": _LEARNT_DIRECTIONS}
    return variants


def _best_of(problem: FitProblem, candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: problem.revenue(candidate.model))


def _hold_height(problem: FitProblem, refitted: DirectModel, before: DirectModel) -> None:
    """Keep a refit from raising the reserves. Their height was chosen on held-out auctions, and none are left."""
    height_before = problem.reserves(before).mean().cpu()
    height_after = problem.reserves(refitted).mean().cpu()
    if height_after > 0:
        refitted.multiple *= height_before / height_after
    refitted.multiple *= min(1.0, problem.safe_multiple(refitted))


def _is_stuck(problem: FitProblem, model: Linear) -> bool:
    """Whether a linear model has ended as good as flat.

    Where bids rise on both sides of a feature, regression finds no slope, and its flat rule is a local optimum.
    """
    if not problem.layout.numeric or model.settings.link == "log" or problem.settings.new_loss().is_baseline:
        return False
    flat = Constant(problem.layout, problem.mechanism.best_constant(problem.validation.deflated()))
    return problem.revenue(model) <= _NO_BETTER_THAN_FLAT * problem.revenue(flat)


def _restarts(problem: FitProblem, model: Linear, solver: GradientSettings) -> list[Candidate]:
    """Train again from each side of the direction in which the bids curve upwards the most."""
    auctions = problem.mechanism.as_second_price(problem.train.sample.subsample(_DIRECTION_AUCTIONS))
    direction = principal_hessian_directions(auctions, 1)[:, 0]
    restarts = []
    for side, slopes in (("one", direction), ("other", -direction)):
        restart = copy.deepcopy(model)
        restart.start_along(slopes)
        name = f"{model.name}, {side} side"
        restarts.append(train_on_revenue(problem, name, restart, solver.replace(warm_start=False)))
    return restarts
