"""Choosing on validation auctions: among models, and between revenue and fill."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, cast

from pydantic import NonNegativeFloat

from reserve_torch.data.loader import Rows
from reserve_torch.evaluation.report.wording import amount
from reserve_torch.fitting.exact import fit_constant, fit_segments, fit_shared
from reserve_torch.fitting.gradient import fit_demand, fit_direct
from reserve_torch.fitting.problem import Fitted, Task
from reserve_torch.messages import log, warn
from reserve_torch.models import Demand, DirectModel, ReserveModel
from reserve_torch.models.base import MODELS
from reserve_torch.models.blends import Average, SegmentDemand
from reserve_torch.models.constant import Constant
from reserve_torch.options import Options, choose
from reserve_torch.training.settings import Choice

_RECIPES: dict[str, Callable[..., Fitted]] = {
    "constant": fit_constant,
    "segments": fit_segments,
    "demand": fit_demand,
}
_PRIORS = (30.0, 300.0)


class AutoSettings(Options):
    candidates: tuple[Literal["segments", "linear", "mlp", "kernel", "demand"], ...] = (
        "segments",
        "linear",
        "mlp",
        "demand",
    )
    evidence: NonNegativeFloat = 2.0


def model_choices() -> dict[str, type[Options]]:
    """The settings of each model that a user can ask for."""
    direct = [name for name, kind in MODELS.items() if issubclass(kind, DirectModel)]
    return {"auto": AutoSettings} | {name: MODELS[name].Settings for name in (*_RECIPES, *direct)}


class Contest:
    """Fits models for one task, and keeps the validation revenue of each."""

    def __init__(self, task: Task, ready: dict[str, Fitted] | None = None) -> None:
        self.task, self.ready = task, ready or {}
        self.entered: dict[str, Fitted] = {}
        self.revenues: dict[str, float] = {}

    def fit(self, choice: Choice) -> Fitted:
        _, settings = choose("model", choice, model_choices())
        name = choice if isinstance(choice, str) else choice["name"]
        if name == "auto":
            return self._auto(AutoSettings.parse(settings, "model"))
        return self.enter(self._fit_one(name, settings))

    def enter(self, fitted: Fitted) -> Fitted:
        """Hold a model to the fill target, and score it."""
        if self.task.settings.min_fill_rate:
            fitted = meet_fill_target(self.task, fitted)
        self.entered[fitted.label], self.revenues[fitted.label] = fitted, self.task.revenue(fitted.model)
        log.info(f"  {fitted.label}: validation revenue {amount(self.revenues[fitted.label])}")
        return fitted

    def _fit_one(self, name: str, settings: dict[str, object]) -> Fitted:
        if name in self.ready:
            return self.ready[name]
        if name in _RECIPES:
            return _RECIPES[name](self.task, **settings)
        return fit_direct(self.task, cast(type[DirectModel], MODELS[name]), **settings)

    def _auto(self, settings: AutoSettings) -> Fitted:
        task = self.task
        nothing = self.enter(Fitted("no reserve", Constant(task.layout)))
        label = "shared constant" if task.mechanism.personal else "constant"
        constant = self.enter(fit_shared(task, Constant.Settings().guard, label))
        has_features = bool(task.layout.numeric or task.layout.labels)
        names = ["constant"] * task.mechanism.personal + list(settings.candidates) * has_features
        fitted, models = {}, []
        for name in names:
            fitted[name] = self._fit_one(name, {})
            models.append(self.enter(fitted[name]))
        if "demand" in fitted and "segments" in fitted:
            fitted["demand"] = _with_segments(task, fitted["demand"], fitted["segments"])
            models.append(self.enter(fitted["demand"]))
        if "demand" in fitted and "mlp" in fitted:
            models.append(self.enter(_averaged(fitted["demand"], fitted["mlp"])))

        # A step up in complexity must be more than luck, and the step from no reserve most of all.
        def beats(one: Fitted, other: Fitted, errors: float) -> bool:
            return task.advantage(task.outcome(one.model).revenue, task.outcome(other.model).revenue) > errors

        best = max(models, key=lambda one: self.revenues[one.label], default=constant)
        if beats(best, nothing, settings.evidence) and beats(best, constant, settings.evidence / 2):
            return best
        if beats(constant, nothing, settings.evidence):
            return constant
        return best if beats(best, nothing, settings.evidence) else nothing


def meet_fill_target(task: Task, fitted: Fitted) -> Fitted:
    """Relax a model just enough to fill `min_fill_rate` on the validation auctions, by one standard error."""
    target, batch = task.settings.min_fill_rate or 0.0, task.validation
    aim = target + math.sqrt(target * (1 - target) / len(batch))

    def relaxed(degree: float) -> ReserveModel:
        model = copy.deepcopy(fitted.model)
        model.relax(degree)
        return model

    def fill(model: ReserveModel) -> float:
        return batch.weighted_mean(task.outcome(model).sold)

    if (most := fill(Constant(task.layout))) < target:
        warn(f"min_fill_rate={target:g} is out of reach: even the lowest allowed reserve fills {most:.1%}.")
    aim, low, high = min(aim, most), 0.0, 1.0
    if fill(fitted.model) >= aim:
        return replace(fitted, refit=None)
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if fill(relaxed(middle)) >= aim else (middle, high)
    # A refit would move the fill rate, with no held-out auctions left to measure it on.
    return Fitted(fitted.label, relaxed(high))


def _with_segments(task: Task, demand: Fitted, segments: Fitted) -> Fitted:
    def blend(network: ReserveModel, rows: Rows, prior: float) -> SegmentDemand:
        auctions = task.mechanism.as_second_price(rows.sample)
        return SegmentDemand.around(cast(Demand, network), auctions, segments.model.settings.by, prior)

    best = max((blend(demand.model, task.train, prior) for prior in _PRIORS), key=task.revenue)
    return Fitted(best.name, best, lambda rows: blend(demand.final(rows), rows, best.settings.prior))


def _averaged(*parts: Fitted) -> Fitted:
    label = f"mean of {' and '.join(part.label for part in parts)}"
    return Fitted(
        label,
        Average.of(*(part.model for part in parts)),
        lambda rows: Average.of(*(part.final(rows) for part in parts)),
    )
