"""The settings of a run, as its method is given them."""

from dataclasses import dataclass

from reserve_torch._core.options import Selection
from reserve_torch.data.spec import DataSpec
from reserve_torch.losses import Loss, SmoothedLoss
from reserve_torch.losses.custom import build_loss
from reserve_torch.mechanisms import Mechanism
from reserve_torch.methods.model_choices import AUTO, model_choices
from reserve_torch.policy import Bounds
from reserve_torch.training.settings import TrainerSettings


@dataclass(frozen=True)
class Settings:
    """Every key of `fit`, checked. `fitting.settings.parse_settings` makes one from what a user wrote."""

    data: DataSpec
    mechanism: Mechanism
    """The kind of auction."""
    model: Selection
    loss: Selection
    solver: Selection
    trainer: TrainerSettings
    bounds: Bounds
    min_fill_rate: float | None
    seed: int

    def new_loss(self) -> Loss:
        """A loss for one model to train with, at the start of its schedule."""
        return build_loss(self.loss.choice)

    @property
    def models(self) -> list[Selection]:
        """The one model that was asked for, or else the candidates of `auto`."""
        if self.model.name != AUTO:
            return [self.model]
        if self.model.settings.candidates is not None:
            return list(self.model.settings.selections)
        return [Selection.parse("model", name, model_choices()) for name in self._usual_candidates()]

    @property
    def falls_back_on_linear(self) -> bool:
        """Whether `auto` starts with the demand network alone, and may try a linear model if that is not chosen."""
        return self.model.name == AUTO and self.model.settings.candidates is None and len(self.models) == 1

    def _usual_candidates(self) -> tuple[str, ...]:
        if not self.mechanism.has_exact_terms:
            # The network's curves are only a guess at this auction's revenue, which the others learn from directly.
            return ("segments", "linear", "mlp", "demand")
        has_usual_loss = self.loss.name == SmoothedLoss.name and self.loss.settings == SmoothedLoss.Settings()
        return ("demand",) if has_usual_loss else ("linear", "mlp", "demand")
