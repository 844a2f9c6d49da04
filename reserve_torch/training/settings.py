"""The settings of a training run, from Python or from the command line."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import ConfigDict, Field, PositiveInt

from reserve_torch.data.spec import DataSpec
from reserve_torch.options import Options, Share
from reserve_torch.policy import Bounds

Choice = str | dict[str, Any]
"""A name such as "mlp", or a dict with that `name` and its settings."""


class TrainerSettings(Options):
    """Any other key goes to Lightning's `Trainer`."""

    model_config = ConfigDict(extra="allow")

    accelerator: Literal["auto", "cpu", "cuda", "gpu"] = "auto"
    devices: PositiveInt = 1
    num_nodes: PositiveInt = 1
    max_epochs: PositiveInt = 60
    patience: PositiveInt = 5
    batch_size: PositiveInt | None = None
    refit: bool = True
    compile: bool = False
    checkpoint_seconds: float = Field(default=5.0, ge=0)

    @property
    def processes(self) -> int:
        return self.devices * self.num_nodes


class Settings(Bounds):
    data: DataSpec = DataSpec()
    auction: Choice = "second_price"
    model: Choice = "auto"
    loss: Choice = "smoothed"
    solver: Choice = "gradient"
    trainer: TrainerSettings = TrainerSettings()
    min_fill_rate: Share | None = None
    seed: int = Field(default=0, ge=0, lt=2**32)

    @property
    def bounds(self) -> Bounds:
        return Bounds(min_reserve=self.min_reserve, max_reserve=self.max_reserve)


def name_of(choice: Choice) -> str:
    return str(choice.get("name")) if isinstance(choice, Mapping) else choice


def settings_of(choice: Choice) -> dict[str, Any]:
    return {key: value for key, value in choice.items() if key != "name"} if isinstance(choice, Mapping) else {}
