"""The section on training: what each candidate earned, and how it got there."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from reserve_torch._core.findings import Epoch, Picture, Section, Table
from reserve_torch._core.money import amount
from reserve_torch.report import charts


def training_section(metrics: Mapping[str, Any], history: Sequence[Epoch]) -> Section:
    """A table of the candidates' validation revenue, and a picture of each measure that training went by."""
    items: list[Table | Picture] = [_candidates(metrics["candidates"], chosen=metrics["model"])]
    for measure, stages in _learning_curves(history).items():
        items.append(charts.training_curves(stages, measure))
    text = "Every choice was made on validation auctions, which are apart from the test auctions."
    return Section("Training", text, items)


def _candidates(revenues: Mapping[str, float], chosen: str) -> Table:
    largest = max(revenues.values()) or 1.0
    rows = []
    for name, revenue in revenues.items():
        rows.append([f"{name} (chosen)" if name == chosen else name, amount(revenue)])
    return Table(["Model", "Validation revenue"], rows, [revenue / largest for revenue in revenues.values()])


def _learning_curves(history: Sequence[Epoch]) -> dict[str, dict[str, list[float]]]:
    """For each measure and each main stage, its value after each epoch."""
    curves: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for epoch in history:
        if epoch.stage.endswith("refit"):
            continue
        if epoch.score is None:
            curves["Training loss"][epoch.stage].append(epoch.loss)
        else:
            curves[f"Validation {epoch.metric}"][epoch.stage].append(epoch.score)
    return curves
