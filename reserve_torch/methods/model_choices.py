"""The values of `model=`: `auto`, our own models by name, and a user's class."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from pydantic import NonNegativeFloat, field_validator, model_validator

from reserve_torch._core.options import Choice, Options, Selection
from reserve_torch._core.plugins import TARGET
from reserve_torch.losses.modules import LOSSES
from reserve_torch.models import ReserveModel
from reserve_torch.models.base import MODELS

AUTO = "auto"


class AutoSettings(Options):
    """The settings of `model=auto`."""

    candidates: tuple[Choice, ...] | None = None
    """The models to try. By default that is the demand network, and others only where it cannot serve alone."""
    evidence: NonNegativeFloat = 2.0
    """By how many standard errors a model must beat having no reserve."""

    @cached_property
    def selections(self) -> list[Selection]:
        """The candidates, checked. A constant is always tried, so it is not among them."""
        known = {name: kind for name, kind in model_choices().items() if name not in (AUTO, "constant")}
        return [Selection.parse("model", choice, known, noun="candidate") for choice in self.candidates or ()]

    @field_validator("candidates", mode="before")
    @classmethod
    def _as_choices(cls, candidates: Any) -> list[Any] | None:
        if candidates is None:
            return None
        several = candidates if isinstance(candidates, list | tuple) else [candidates]
        return [as_choice(candidate) for candidate in several]

    @model_validator(mode="after")
    def _candidates_are_known(self) -> Self:
        _ = self.selections
        return self


def model_choices() -> dict[str, type[Options]]:
    """The settings of each model that a user can ask for."""
    return {AUTO: AutoSettings} | {name: kind.Settings for name, kind in MODELS.items() if kind.is_choice}


def as_choice(given: Any) -> Any:
    """A model or a loss as a `Choice`.

    Our own classes go by their names, and any other class, module, function or dotted name as "custom".
    """
    if isinstance(given, Mapping):
        return {"name": "custom", **given} if TARGET in given else given
    if isinstance(given, str):
        return {"name": "custom", TARGET: given} if "." in given else given
    name = getattr(given, "name", None)
    if isinstance(name, str) and given in (MODELS.get(name), LOSSES.get(name)):
        return name
    if isinstance(given, ReserveModel) and given.price_curves is not None:
        # A curve model gives no score that "custom" could wrap, so one like it is built from its settings.
        return given.describe()
    return {"name": "custom", TARGET: given} if callable(given) else given
