"""Fitting a model that gives a reserve directly (linear, MLP, kernel or the user's own) by gradient."""

import copy
from dataclasses import replace
from typing import Any, cast

from reserve_torch._core.keys import was_given
from reserve_torch._core.options import Options, Selection
from reserve_torch.features.loader import EncodedLog
from reserve_torch.methods.problem import Candidate, FitProblem
from reserve_torch.methods.replay.networks import epochs_per_pass, trained_further
from reserve_torch.models import MLP, DirectModel, Kernel, Linear
from reserve_torch.models.base import MODELS
from reserve_torch.models.constant import Constant
from reserve_torch.models.kernel import principal_hessian_directions
from reserve_torch.training.context import RunContext
from reserve_torch.training.objectives import (
    LOWEST_RESCALING,
    LR_SHARE_AFTER_WARM_START,
    SCHEDULE_EPOCHS,
    Regression,
    Revenue,
    Score,
)
from reserve_torch.training.stage import Stage, train_stage
from reserve_torch.training.together import train_together

_LEARNT_DIRECTIONS = 2
_NO_BETTER_THAN_FLAT = 1.01
"""A linear model that earns at most this multiple of a constant's revenue has found no slope."""
_DIRECTION_AUCTIONS = 100_000
_RACING_STEPS_AN_EPOCH = 24
_RACING_PATIENCE = 3
"""Most models in a race lose it, so they take larger batches, and wait less for a gain."""
_RACES_ONE_DECAY_BEYOND = 20_000
_RACING_SHARE_OF_WARM_START = 0.985
"""A warm start need not win the race by itself, since following the loss adds to its revenue."""

Variants = dict[str, DirectModel]
"""Models of one kind, each under the name of its stage."""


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
    variants = {}
    for name, changes in _variants(problem, kind, selection).items():
        with problem.context.seeded(kind.name):
            variants[name] = kind.for_data(problem.layout, problem.train.sample, **selection.given | changes)
        _place_pieces(variants[name], problem)
    if _can_train_together(problem, kind):
        trained = train_on_revenue(problem, variants, solver)
    else:
        trained = [train_on_revenue(problem, {name: model}, solver)[0] for name, model in variants.items()]
    best = _best_of(problem, trained)
    # In a race, the network that leads it has found any bend that a linear model is stuck on.
    if isinstance(best.model, Linear) and not problem.context.has_race and _is_stuck(problem, best.model):
        return _best_of(problem, [best, *_restarts(problem, best.model, solver)])
    return best


def train_on_revenue(
    problem: FitProblem, variants: Variants, solver: GradientSettings, sharpness_epoch: int | None = None
) -> list[Candidate]:
    """Train models in place, in three steps: regress on the top bid, follow the loss, and rescale.

    Revenue is flat far from the bids, so the loss alone would not bring the reserves near them. A baseline loss is a
    regression itself, and gets the second step only.

    Args:
        problem: The auctions.
        variants: One model, or several MLPs to train together.
        solver: Which of the steps to take.
        sharpness_epoch: For a model that has been trained before. The loss stays as sharp as in that epoch.
    """
    context = problem.context
    sample = problem.train.sample
    loss = problem.settings.new_loss()
    has_warm_start = solver.warm_start and not loss.is_baseline
    has_line_search = solver.line_search and not loss.is_baseline

    if has_warm_start:
        _warm_start(problem, variants)
    stage = Stage(
        _stage_name(variants),
        Revenue(problem.mechanism, sample, loss, sharpness_epoch),
        Score("revenue", problem.revenue_at_best_multiple if has_line_search else problem.revenue),
        context.trainer.max_epochs,
        min_epochs=max(SCHEDULE_EPOCHS, epochs_per_pass(problem.train)),
        lr_share=LR_SHARE_AFTER_WARM_START if has_warm_start or sharpness_epoch else 1.0,
        may_give_up=has_warm_start,
        loss=loss,
    )
    if has_warm_start:
        stage = _in_race(stage, 1.0, context)
    best_epochs = _train(problem, variants, stage)

    def finish(name: str, model: DirectModel, best_epoch: int) -> Candidate:
        if has_line_search:
            model.multiple *= problem.safe_multiple(model)
        context.leading_revenue = max(context.leading_revenue, problem.revenue(model))

        def refit(auctions: EncodedLog) -> DirectModel:
            as_sharp_as_before = Revenue(problem.mechanism, sample, loss, fixed_epoch=sharpness_epoch or best_epoch)
            alone = replace(stage, name=name, objective=as_sharp_as_before)
            final = trained_further(model, auctions, alone, best_epoch, context)
            if has_line_search:
                _hold_height(problem, final, model)
            return final

        return Candidate(model.name, model, refit)

    return [finish(name, model, epoch) for (name, model), epoch in zip(variants.items(), best_epochs, strict=True)]


def _stage_name(variants: Variants) -> str:
    name, model = next(iter(variants.items()))
    return name if len(variants) == 1 else f"{model.name} variants"


def _can_train_together(problem: FitProblem, kind: type[DirectModel]) -> bool:
    """Whether the variants can be one model in training, which they cannot where the user's own code would see it."""
    trainer = problem.context.trainer
    has_users_code = not trainer.is_bare or trainer.optimizer is not None or trainer.scheduler is not None
    # A loss with parameters of its own needs a set of them for each variant.
    loss_learns = any(True for _ in problem.settings.new_loss().parameters())
    is_plain = not has_users_code and not loss_learns and trainer.processes == 1
    return kind is MLP and is_plain and problem.context.recipe.trains_variants_together


def _in_race(stage: Stage, share: float, context: RunContext) -> Stage:
    """The stage as it is run if there is a race, where it must hope for this `share` of the revenue to beat."""
    if not context.has_race:
        return stage
    patience = None if was_given("trainer.patience") else _RACING_PATIENCE
    return replace(stage, racing_share=share, steps_an_epoch=_RACING_STEPS_AN_EPOCH, patience=patience)


def _train(problem: FitProblem, variants: Variants, stage: Stage) -> list[int]:
    """Run a stage on one model, or on several together. Returns the best epoch of each."""
    if len(variants) > 1:
        return train_together(cast(dict[str, MLP], variants), problem.train, stage, problem.context)
    (model,) = variants.values()
    return [train_stage(model, problem.train, stage, problem.context)]


def _place_pieces(model: DirectModel, problem: FitProblem) -> None:
    """Put a network's ramps and steps, if it has any, where the log's prices bend and jump."""
    if isinstance(model, MLP) and model.trunk.pieces is not None and problem.breakpoints:
        model.trunk.pieces.place(problem.breakpoints.pieces)


def _variants(problem: FitProblem, kind: type[DirectModel], selection: Selection) -> dict[str, dict[str, Any]]:
    """The name of each variant to train, and the settings by which it differs from what was asked for.

    There is one for each `weight_decay`, since a noisy log needs a strong one and a clear log a weak one.
    """
    decays = selection.settings.weight_decay
    is_large = len(problem.train) > _RACES_ONE_DECAY_BEYOND
    if isinstance(decays, tuple) and problem.context.has_race and is_large and "weight_decay" not in selection.given:
        # On a large log each variant is costly, and the demand network already copes with noise.
        decays = (min(decays),)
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
    if issubclass(kind, Kernel) and has_many_numbers and problem.context.recipe.learns_kernel_metric:
        variants[f"{kind.name}, learnt metric"] = {"weight_decay": weakest, "directions": _LEARNT_DIRECTIONS}
    return variants


def _best_of(problem: FitProblem, candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: problem.revenue(candidate.model))


def _warm_start(problem: FitProblem, variants: Variants) -> None:
    """Regress on the top bid, and then lower the reserves from the median bid to their best multiple of it."""
    stage = Stage(
        f"{_stage_name(variants)} warm start",
        Regression(problem.train.sample),
        Score("revenue", problem.revenue_at_best_multiple),
        problem.context.trainer.max_epochs,
    )
    stage = _in_race(stage, _RACING_SHARE_OF_WARM_START, problem.context)
    _train(problem, {f"{name} warm start": model for name, model in variants.items()}, stage)
    for model in variants.values():
        model.scale *= max(problem.best_multiple(model), LOWEST_RESCALING)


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
        restarts += train_on_revenue(problem, {name: restart}, solver.replace(warm_start=False))
    return restarts
