"""A reserve from a multilayer perceptron, with an embedding for each label."""

from typing import Any

from torch import Tensor

from reserve_torch.features.encoder import Layout
from reserve_torch.models.direct import Decays, DirectModel, DirectSettings, Link
from reserve_torch.models.layers import HEAD_GAIN, Dense, Trunk, TrunkSettings


class MLP(DirectModel):
    """A multilayer perceptron, with an embedding for each label (Guo and Berkhahn 2016).

    Args:
        layout: The D numbers and L labels that it is given.
        hidden: The width of each layer. Default (64, 64).
        embedding: The size of each label's vector. Default 16.
        level_dropout: How often training hides a level, to prepare for unseen ones. Default 0.05.
        lr: AdamW's learning rate in `fit`. Default 0.005.
        weight_decay: Its weight decay, or several to choose among. Default (2.0, 0.05).
        link: Whether the score adds to the reserve ("identity") or to its log ("log"). The default, "auto", takes the
            log if the bids have a heavy tail.

    Shapes:
        Numbers (rows, D) and label codes (rows, L) give reserves (rows,), in float64.

    >>> import torch
    >>> model = MLP(Layout(numeric=("x", "y"), labels={"slot": 10}), hidden=(16,))
    >>> model(torch.randn(5, 2), torch.randint(10, (5, 1))).shape
    torch.Size([5])
    """

    name = "mlp"
    epochs_on_a_small_log = 24

    class Settings(DirectSettings, TrunkSettings):
        link: Link = "auto"
        weight_decay: Decays = (2.0, 0.05)

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__(layout, **settings)
        self.trunk = Trunk(layout, self.settings)
        self.head = Dense(members=1, inputs=self.settings.hidden[-1], outputs=1, gain=HEAD_GAIN)

    def score(self, numeric: Tensor, codes: Tensor) -> Tensor:
        hidden = self.trunk(numeric, codes).squeeze(0)
        return self.head(hidden).squeeze(1)
