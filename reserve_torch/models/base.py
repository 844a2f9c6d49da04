"""What all models share: predicting, and being saved and loaded by name."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn

from reserve_torch._core.options import Options, SettingsInSignature, choose
from reserve_torch._core.plugins import TARGET
from reserve_torch.errors import InputError
from reserve_torch.features.batch import Requests
from reserve_torch.features.encoder import Layout
from reserve_torch.models.chunks import in_chunks, map_unique_rows

if TYPE_CHECKING:
    from reserve_torch.models.curves.base import CurveModel, Curves

MODELS: dict[str, type["ReserveModel"]] = {}
"""Every model that has a `name`, under that name."""


class ReserveModel(nn.Module):
    """Maps the features of requests to reserves, in the log's units.

    A subclass writes `reserve`. With a `name` it can also be saved and loaded: its settings must then fix the shapes
    of its parameters, while its buffers take whatever shape was saved.

    Args:
        layout: The D numbers and L labels that it is given.
        **settings: The fields of the class's `Settings`. They are checked, and kept as `settings`.

    Shapes:
        Numbers (rows, D) and label codes (rows, L) give reserves (rows,), in float64.
    """

    name: ClassVar[str]
    Settings: ClassVar[type[Options]] = Options
    is_slow: ClassVar[bool] = False
    """Whether a row costs so much to price that repeated ones are worth looking for."""
    is_choice: ClassVar[bool] = False
    """Whether users can ask for it as `model=NAME`. The other models are made by the method that needs them."""
    is_users_own: ClassVar[bool] = False
    """Whether it wraps a user's module, which runs in its own precision and may go wrong in its own ways."""
    keeps_learning: ClassVar[bool] = False
    """Whether its weights change while it serves, so that a reserve cannot be kept for the next like request."""
    epochs_on_a_small_log: ClassVar[int] = 32
    """The usual length of its cycle of training. A large log gets fewer."""
    peak_lr_multiple: ClassVar[float] = 2
    """How far above its `lr` the cycle rises. It stays there so briefly that it can pass a rate that could be held."""
    settings: Any
    multiple: Tensor
    """A factor on every reserve. It is tuned after training, and lowered to meet a fill target."""
    __signature__ = SettingsInSignature()

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MODELS[cls.name] = cls

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__()
        self.settings = self.Settings.parse(settings, "model")
        self.layout = layout
        self.register_buffer("multiple", torch.ones((), dtype=torch.float64))

    @classmethod
    def of(cls, layout: Layout, settings: Mapping[str, Any]) -> Self:
        """An untrained model of this class, from a mapping of its settings."""
        return cls(layout, **settings)

    @staticmethod
    def build(layout: Layout, description: Mapping[str, Any]) -> "ReserveModel":
        """An untrained model, from what `describe` gave. The name is looked up among our classes, never imported."""
        kind, settings = choose("model", description, MODELS)
        if TARGET in settings:
            raise InputError("a saved model may not name a class to import.")
        return kind.of(layout, settings)

    def describe(self) -> dict[str, Any]:
        """The model's name and settings, as JSON can hold them."""
        return {"name": self.name, **self.settings.model_dump(mode="json")}

    def load_weights(self, weights: Mapping[str, Tensor]) -> None:
        """Load a `state_dict`, after giving each buffer the shape that was saved."""
        for name, buffer in list(self.named_buffers()):
            if name in weights and weights[name].ndim == buffer.ndim:
                owner, _, attribute = name.rpartition(".")
                setattr(self.get_submodule(owner), attribute, buffer.new_empty(weights[name].shape))
        self.load_state_dict(weights)

    def reserve(self, numeric: Tensor, codes: Tensor) -> Tensor:
        """Each row's reserve before `multiple`, of shape (rows,)."""
        raise NotImplementedError

    def reserve_for(self, numeric: Tensor, codes: Tensor, value: Tensor) -> Tensor:
        """`reserve`, for a seller who keeps `value` if nothing sells.

        By default the value is passed over, since most models have it among their numbers already.
        """
        return self.reserve(numeric, codes)

    def forward(self, numeric: Tensor, codes: Tensor, value: Tensor | None = None) -> Tensor:
        """Set a reserve for each row.

        Args:
            numeric: Standardised numbers, of shape (rows, D).
            codes: The code of each label, of shape (rows, L).
            value: What an unsold lot is worth to its seller, of shape (rows,). By default nothing.

        Returns:
            Reserves of shape (rows,), in float64.
        """
        reserve = self.reserve(numeric, codes) if value is None else self.reserve_for(numeric, codes, value)
        return reserve.double() * self.multiple

    def predict(self, batch: Requests) -> Tensor:
        """The reserves for any number of requests, at the price level of each. No gradient is kept."""
        level = 1.0 if batch.level is None else batch.per_reserve(batch.level)
        inputs = [self.as_input(batch.numeric), batch.codes]
        if batch.value is not None:
            inputs.append(batch.per_reserve(batch.value) / level)
        return self.reserves_of_many(*inputs) * level

    def reserves_of_many(self, *inputs: Tensor) -> Tensor:
        """What calling the model gives, a few rows at a time."""
        return map_unique_rows(self, *inputs) if self.is_slow else in_chunks(self, *inputs)

    def as_input(self, numeric: Tensor) -> Tensor:
        """The numbers in float64 if that is the precision of the weights, and otherwise as they are."""
        weight = next(self.parameters(), None)
        if weight is not None and weight.dtype == torch.float64:
            return numeric.double()
        return numeric

    @property
    def price_curves(self) -> "CurveModel | None":
        """The model itself, if it has a revenue curve for each request over one list of prices."""
        return None

    def curves_at(self, requests: Requests, reserves: Tensor) -> "Curves":
        """The expected revenue and fill at `reserves` of shape (rows, K). A model without a curve refuses."""
        raise InputError(
            f"A {self.name} model sets reserves without estimating a curve. Curves come from model=demand, from "
            "first-price runs on randomised floors or with auction.response=equilibrium, and from a FloorExperiment."
        )

    def is_decayed(self, name: str, weight: Tensor) -> bool:
        """Whether weight decay applies to this parameter."""
        return not name.endswith("bias")

    def relax(self, amount: float) -> None:
        """Trade revenue for fill: 0 changes nothing, and 1 sells all that can be sold."""
        self.multiple *= 1 - amount

    def unrelax(self) -> None:
        """Undo `relax`. Any other rescaling of the reserves goes with it."""
        self.multiple.fill_(1)
