"""Layers for tabular input. Each holds several ensemble members, which run as one batched product."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from reserve_torch._core import limits
from reserve_torch._core.options import SET_BY_FIT, Options
from reserve_torch.features.columns.numbers import CLIP
from reserve_torch.features.encoder import Layout

HEAD_GAIN = 0.3
"""The `gain` of a last layer. It is small, so that an untrained model stays near its starting guess."""
EMBEDDING_SPREAD = 0.05
"""The standard deviation of a trunk's embeddings before training."""

Width = Annotated[int, Field(ge=1, le=limits.LAYER_WIDTH)]


class Dense(nn.Module):
    """A linear layer for each member: (members, rows, inputs) to (members, rows, outputs).

    The weights start uniform within ±gain/√inputs, and the biases at 0.
    """

    def __init__(self, members: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        bound = gain / math.sqrt(max(inputs, 1))
        self.weight = nn.Parameter(torch.empty(members, inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        if inputs.ndim == 2:
            # A lone member may leave its dimension out: the plain product is faster than a batch of one.
            return torch.addmm(self.bias.squeeze(0), inputs, self.weight.squeeze(0))
        return torch.baddbmm(self.bias, inputs, self.weight)


class Embeddings(nn.Module):
    """One table for all label columns: codes (rows, L) to vectors (members, rows, L, size).

    The members may also have codes of their own, of shape (members, rows, L).

    Args:
        members: How many sets of vectors there are.
        levels: How many codes each label has.
        size: The length of a vector.
        spread: The standard deviation of the vectors before training.
        dropout: How often training replaces a code with 0.
    """

    offsets: Tensor
    """The row of the table at which each member's vectors for each label start, of shape (members, 1, L)."""

    def __init__(self, members: int, levels: Sequence[int], size: int, spread: float, dropout: float = 0.0) -> None:
        super().__init__()
        self.dropout = dropout
        all_levels = sum(levels)
        label_starts = torch.tensor([0, *itertools.accumulate(levels)])[:-1]
        member_starts = torch.arange(members) * all_levels
        self.register_buffer("offsets", member_starts[:, None, None] + label_starts)
        self.weight = nn.Parameter(spread * torch.randn(members * all_levels, size))

    def forward(self, codes: Tensor) -> Tensor:
        if self.training and self.dropout:
            # Hiding a level now and then teaches code 0 what to say for levels that are yet to be seen.
            members = len(self.offsets)
            is_shown = torch.rand(members, *codes.shape[-2:], device=codes.device) >= self.dropout
            codes = codes * is_shown
        index = codes + self.offsets
        return self.weight.index_select(0, index.flatten()).unflatten(0, index.shape)


class Pieces(nn.Module):
    """Ramps and steps in some of the numbers: (rows, D) to (rows, pieces). The other numbers are not seen.

    A piece is (number - start)·slope, held between a lowest and a highest value. A step is a steep ramp.
    """

    table: Tensor
    """The start, slope, lowest and highest value of each piece, of shape (4, pieces)."""
    columns: Tensor
    """Which number each piece reads."""

    def __init__(self, count: int, numbers: int) -> None:
        super().__init__()
        # Until they are placed, the pieces are the numbers themselves, in turn.
        unchanged = torch.tensor([[0.0], [1.0], [-CLIP], [CLIP]])
        self.register_buffer("columns", torch.arange(count) % max(1, numbers))
        self.register_buffer("table", unchanged.repeat(1, count))

    def place(self, pieces: Tensor) -> None:
        """Set the pieces from a row for each: its column, start, slope, and lowest and highest value."""
        self.columns = pieces[:, 0].long()
        self.table = pieces[:, 1:].T.float().contiguous()

    def forward(self, numeric: Tensor) -> Tensor:
        start, slope, lowest, highest = self.table
        # Along the last dimension, `gather` is several times as quick as `index_select`.
        numbers = numeric.gather(1, self.columns.expand(numeric.shape[0], -1))
        ramps = (numbers - start) * slope
        return ramps.maximum(lowest).minimum(highest)


class TrunkSettings(Options):
    """The settings of every model that has a `Trunk`."""

    hidden: tuple[Width, ...] = Field(default=(64, 64), min_length=1, max_length=32)
    """The width of each layer."""
    embedding: int = Field(default=16, ge=1, le=1024)
    """The size of each label's vector."""
    level_dropout: float = Field(default=0.05, ge=0, lt=1)
    """How often training hides a level, to prepare for unseen ones."""
    pieces: Annotated[int, SET_BY_FIT] = Field(default=0, ge=0, le=limits.COLUMNS)
    """How many `Pieces` take the place of the numbers. `fit` sets it from the log."""


class Trunk(nn.Module):
    """Embeddings and ReLU layers: features to a hidden state of shape (members, rows, hidden[-1])."""

    def __init__(self, layout: Layout, settings: TrunkSettings, members: int = 1) -> None:
        super().__init__()
        self.members = members
        self.width = settings.hidden[-1]
        levels = list(layout.labels.values())
        self.embeddings: Embeddings | None = None
        if levels:
            self.embeddings = Embeddings(members, levels, settings.embedding, EMBEDDING_SPREAD, settings.level_dropout)
        self.pieces = Pieces(settings.pieces, len(layout.numeric)) if settings.pieces else None

        numbers = settings.pieces or len(layout.numeric)
        input_width = max(1, numbers + len(levels) * settings.embedding)
        widths = [input_width, *settings.hidden]
        self.layers = nn.ModuleList(Dense(members, inputs, outputs) for inputs, outputs in itertools.pairwise(widths))

    def forward(self, numeric: Tensor, codes: Tensor) -> Tensor:
        inputs = self._inputs(numeric, codes)
        if self.members == 1:
            return self._through_layers(inputs.squeeze(0)).unsqueeze(0)
        return self._through_layers(inputs)

    def _inputs(self, numeric: Tensor, codes: Tensor) -> Tensor:
        """The numbers beside the labels' vectors, of shape (members, rows, width). Without either, a column of 1."""
        if self.pieces is not None:
            numeric = self.pieces(numeric)
        has_numbers = numeric.shape[1] > 0
        numbers = numeric.expand(self.members, -1, -1)
        if self.embeddings is None:
            return numbers if has_numbers else F.pad(numbers, (0, 1), value=1.0)
        vectors: Tensor = self.embeddings(codes).flatten(2)
        return torch.cat([numbers, vectors], 2) if has_numbers else vectors

    def _through_layers(self, hidden: Tensor) -> Tensor:
        for layer in self.layers:
            hidden = layer(hidden).relu_()
        return hidden
