"""Segments as a hierarchy: each column splits the segments so far, wherever a part has enough rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from reserve_torch.features.encoder import Layout

_NUMERIC_BINS = 8
_MAX_CHILDREN = 40_000
"""The most segments that one column adds. The largest are kept."""
_PADDING_KEY = 2**62
"""Above every real key, so that padded keys are still in order."""
_TINY = 1e-300

# A child that is too small for a segment of its own still gets one if its signal passes all of these.
_LEAST_WEIGHT = 5
_LEAST_GAP = 0.05
"""Between its mean and its parent's."""
_LEAST_GAP_IN_SPREADS = 0.6
"""The same gap, in standard deviations of the rows around their own child's mean."""
_LEAST_STANDARD_ERRORS = 3
"""The same gap again. The more children a parent has, the more is asked, since one of many may stand out by luck."""


class Depth(NamedTuple):
    """The segments that one column added to a tree."""

    rows: Tensor
    """The rows that fell into one of them."""
    segment: Tensor
    """The segment of each of those rows, counted from 0 at this depth."""
    size: int
    """How many segments there are."""


class Split(nn.Module):
    """One depth of a tree: a row moves from its segment to the child for its value in `column`, if there is one."""

    knots: Tensor
    """Where a number is cut into bins."""
    keys: Tensor
    """The `key` of each child, in rising order, laid out as a square."""
    children_ids: Tensor
    """The segment of each of those keys."""

    def __init__(self, layout: Layout, column: str) -> None:
        super().__init__()
        self.is_label = column in layout.labels
        columns = list(layout.labels if self.is_label else layout.numeric)
        self.index = columns.index(column)
        self.value_count = layout.labels.get(column, _NUMERIC_BINS)
        self.register_buffer("knots", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("keys", torch.zeros(1, 1, dtype=torch.long))
        self.register_buffer("children_ids", torch.zeros(1, 1, dtype=torch.long))

    def key(self, segment: Tensor, numeric: Tensor, codes: Tensor) -> Tensor:
        """One integer for each row, which stands for its segment so far together with its code or bin."""
        value = codes[:, self.index] if self.is_label else (numeric[:, self.index, None] > self.knots).sum(1)
        return segment * self.value_count + value

    def set_children(self, keys: Tensor, first_id: int) -> None:
        """Give each of the rising `keys` a segment, numbered from `first_id`.

        They are laid out as a square. Two short scans then find one, in operators that ONNX has.
        """
        side = max(1, math.ceil(math.sqrt(len(keys))))
        padding = (0, side * side - len(keys))
        ids = torch.arange(len(keys), device=keys.device) + first_id
        self.keys = F.pad(keys, padding, value=_PADDING_KEY).view(side, side)
        self.children_ids = F.pad(ids, padding).view(side, side)

    def forward(self, segment: Tensor, numeric: Tensor, codes: Tensor) -> Tensor:
        key = self.key(segment, numeric, codes)
        place = self._place_of(key)
        child = self.children_ids.flatten()[place]
        return torch.where(self.keys.flatten()[place] == key, child, segment)

    def _place_of(self, key: Tensor) -> Tensor:
        """Where each key would be among `keys`: at the last of them that is not above it, or else at the first."""
        if not torch.compiler.is_exporting():
            return (torch.searchsorted(self.keys.flatten(), key, right=True) - 1).clamp_min(0)
        # ONNX has no binary search. First find the line of the square, and then the place in that line.
        line = ((self.keys[:, 0] <= key[:, None]).sum(1) - 1).clamp_min(0)
        place_in_line = ((self.keys[line] <= key[:, None]).sum(1) - 1).clamp_min(0)
        return line * len(self.keys) + place_in_line


class SegmentTree(nn.Module):
    """Maps features to the number of their finest segment, of shape (rows,). Segment 0 holds everything.

    Args:
        layout: The numbers and labels that it is given.
        columns: Those that split the segments, from coarse to fine.
    """

    def __init__(self, layout: Layout, columns: Sequence[str]) -> None:
        super().__init__()
        self.splits = nn.ModuleList(Split(layout, column) for column in columns)

    def forward(self, numeric: Tensor, codes: Tensor) -> Tensor:
        segment = codes.new_zeros(codes.shape[0])
        for split in self.splits:
            segment = split(segment, numeric, codes)
        return segment

    def parents(self) -> Tensor:
        """The segments that have children."""
        found = [torch.zeros(0, dtype=torch.long)]
        for split in self.splits:
            assert isinstance(split, Split)
            found.append(split.keys[split.children_ids > 0] // split.value_count)
        return torch.cat(found).unique()

    def examples(self, layout: Layout) -> tuple[Tensor, Tensor]:
        """The numbers and the codes of a row for each segment, in order. A row may also fall in one of its children."""
        numeric = torch.zeros(1, len(layout.numeric), dtype=torch.float64)
        codes = torch.zeros(1, len(layout.labels), dtype=torch.long)
        for split in self.splits:
            assert isinstance(split, Split)
            keys = split.keys[split.children_ids > 0]
            parent = keys // split.value_count
            value = keys % split.value_count
            new_numeric = numeric[parent]
            new_codes = codes[parent]
            if split.is_label:
                new_codes[:, split.index] = value
            else:
                edges = torch.cat([split.knots[:1] - 1, split.knots, split.knots[-1:] + 1])
                new_numeric[:, split.index] = (edges[value] + edges[value + 1]) / 2
            numeric = torch.cat([numeric, new_numeric])
            codes = torch.cat([codes, new_codes])
        return numeric, codes

    def grow(
        self, numeric: Tensor, codes: Tensor, weight: Tensor, least: float, signal: Tensor | None = None
    ) -> list[Depth]:
        """Make the segments that these rows support.

        Args:
            numeric: The rows' numbers.
            codes: Their label codes.
            weight: How many auctions each row counts as.
            least: The weight that a segment needs.
            signal: A number for each row. A lighter segment is made too if its mean clearly differs from its parent's.

        Returns:
            The root, and then what each column added. Segments are numbered in that order.
        """
        segment = codes.new_zeros(len(codes))
        depths = [Depth(rows=torch.arange(len(codes), device=codes.device), segment=segment, size=1)]
        for split in self.splits:
            assert isinstance(split, Split)
            if not split.is_label:
                split.knots = _knots(numeric[:, split.index].cpu().numpy()).to(numeric.device)
            keys, key_of_row = split.key(segment, numeric, codes).unique(return_inverse=True)
            is_kept = _children_to_keep(split, keys, key_of_row, weight, least, signal)
            first_id = sum(depth.size for depth in depths)
            split.set_children(keys[is_kept], first_id)

            rows = is_kept[key_of_row].nonzero()[:, 0]
            place_among_kept = is_kept.cumsum(0) - 1
            child = place_among_kept[key_of_row[rows]]
            segment = segment.index_put((rows,), child + first_id)
            depths.append(Depth(rows=rows, segment=child, size=int(is_kept.sum())))
        return depths


def _children_to_keep(
    split: Split, keys: Tensor, key_of_row: Tensor, weight: Tensor, least: float, signal: Tensor | None
) -> Tensor:
    """Whether each of the `keys` gets a segment of its own."""
    mass = torch.bincount(key_of_row, weight)
    is_kept = mass >= least
    if signal is not None:
        is_kept |= _differs_from_parent(signal, weight, child=key_of_row, parent=keys // split.value_count)
    if split.is_label:
        # Code 0 stands for many rare levels, and must fall back like an unseen one.
        is_kept &= keys % split.value_count > 0
    largest_first = (mass * is_kept).argsort(descending=True, stable=True)
    is_kept[largest_first[_MAX_CHILDREN:]] = False
    return is_kept


def _differs_from_parent(signal: Tensor, weight: Tensor, child: Tensor, parent: Tensor) -> Tensor:
    """Whether each child's mean is so far from its parent's that chance cannot explain it, and far enough to matter.

    `signal`, `weight` and `child` have an entry for each row. `parent` and the result have one for each child.
    """
    mass = torch.bincount(child, weight).clamp_min(_TINY)
    mean = torch.bincount(child, weight * signal) / mass
    siblings = torch.bincount(parent)[parent]
    parent_mass = torch.bincount(parent, mass)[parent]
    parent_mean = torch.bincount(parent, mass * mean)[parent] / parent_mass
    gap = mean - parent_mean

    # The variance of the rows around their own child's mean, pooled over the children of each parent.
    squares = torch.bincount(parent[child], weight * (signal - mean[child]) ** 2)[parent]
    variance = squares / (parent_mass - siblings).clamp_min(1)

    matters = gap.abs() > (_LEAST_GAP_IN_SPREADS * variance.sqrt()).clamp_min(_LEAST_GAP)
    squared_errors_needed = _LEAST_STANDARD_ERRORS**2 + 2 * siblings.log()
    is_beyond_chance = gap**2 > squared_errors_needed * variance * (1 / mass - 1 / parent_mass)
    return (mass >= _LEAST_WEIGHT) & matters & is_beyond_chance


def _knots(values: np.ndarray) -> Tensor:
    """Where to cut a number into bins of about equal size.

    Each cut lies halfway from one value to the next, so that rounding moves no row across it.
    """
    distinct = np.unique(values).astype(np.float64)
    if len(distinct) <= _NUMERIC_BINS:
        bin_ends = distinct
    else:
        bin_ends = np.quantile(values, np.arange(1, _NUMERIC_BINS) / _NUMERIC_BINS)
    last = max(1, len(distinct) - 1)
    above = np.unique(np.searchsorted(distinct, bin_ends, side="right").clip(1, last))
    # A number with a single value has no next one, and the remainder puts its cut on that value.
    return torch.from_numpy((distinct[above - 1] + distinct[above % len(distinct)]) / 2)
