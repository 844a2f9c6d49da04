"""Rules for labels that the model knows, and that the log of an export happens to lack."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl
import torch

from reserve_torch._core.types import Floats
from reserve_torch.data.io.prebid_floors import Key
from reserve_torch.export.cells import Cells
from reserve_torch.export.rules import RuleTable
from reserve_torch.features.batch import Requests
from reserve_torch.solvers import best_reserve

_STAND_INS = 64
"""A label is priced on so many of the log's requests, with it in place of their own."""
_LOOKED_AT = 1000
"""Of each field's absent labels, the commonest in training."""
_WORTH_A_RULE = 1.25
"""No auction can check such a rule, so the label must change the model's reserve by this factor."""


def with_absent_labels(
    table: RuleTable,
    cells: Cells,
    columns: Sequence[str],
    max_rules: int,
    servable: Callable[[Floats], Floats],
    fold_case: bool,
) -> RuleTable:
    """The table, and while there is room, a rule for each absent label that the model prices unlike the others."""
    more: dict[Key, float] = {}
    for field, name in enumerate(columns):
        present = set(cells.values[:, field].drop_nulls())
        for label, price in _prices_of_absent(cells, name, present, fold_case):
            if len(table.rules) + len(more) < max_rules:
                key = tuple(label if place == field else None for place in range(len(columns)))
                more.setdefault(key, float(servable(np.array([price]))[0]))
    return table.with_rules(more)


def _prices_of_absent(cells: Cells, name: str, present: set[str], fold_case: bool) -> Iterator[tuple[str, float]]:
    """The labels of one column that are worth a rule, as the table spells them, each with its reserve."""
    coded = cells.policy.encoder.coded
    column = next((column for column in cells.policy.encoder.labels if column.name == name), None)
    if column is None or cells.policy.keeps_floors:
        return
    labels = pl.Series(column.levels, dtype=pl.String)
    labels = labels.str.to_lowercase() if fold_case else labels
    absent = [(code, label) for code, label in enumerate(labels, 1) if label not in present and label not in ("", "*")]
    if not absent:
        return
    rows = torch.linspace(0, len(cells.cell) - 1, _STAND_INS).long()

    def price_with(codes: torch.Tensor) -> float:
        """The one price that keeps most of what the model's own reserves would earn."""
        all_codes = cells.auctions.codes[rows]
        all_codes[:, coded.index(column)] = codes
        return best_reserve(cells.reserves_of(Requests(cells.auctions.numeric[rows], all_codes)), robust=True)

    usual = price_with(cells.auctions.codes[rows, coded.index(column)])
    unseen = price_with(torch.tensor(0))
    for code, label in absent[:_LOOKED_AT]:
        price = price_with(torch.tensor(code))
        # Without a rule it would get the wildcard's price, which is like one of these two.
        if any(max(price, other) > _WORTH_A_RULE * min(price, other) for other in (usual, unseen)):
            yield label, price
