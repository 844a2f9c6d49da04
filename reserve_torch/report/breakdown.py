"""Sections on where a policy's gain comes from: which segments, and which features."""

import heapq
import itertools
from dataclasses import replace

import numpy as np
import polars as pl
import torch

from reserve_torch._core.findings import Section, Table
from reserve_torch._core.money import amount
from reserve_torch.evaluation.replay import Replay
from reserve_torch.evaluation.verdict import baseline_of
from reserve_torch.features.batch import Batch
from reserve_torch.features.encoder import Encoder
from reserve_torch.mechanisms import Mechanism
from reserve_torch.policy import Policy
from reserve_torch.report import wording

_MOST_SEGMENTED_FEATURES = 50
_SEGMENT_TABLES = 3
_LISTED_SEGMENTS = 8
_WRITTEN_OUT = (1e4, 1e15)
"""Numbers of this size are written out in full, with commas."""

_MOST_SHUFFLED_FEATURES = 32
_SCREENING_AUCTIONS = 100
"""With more features, so many auctions show which groups of them move the reserves."""
_LISTED_FEATURES = 16
_SHUFFLED_ROWS = 300_000
"""The rows to price for all the features together."""
_FEWEST_SHUFFLED_AUCTIONS = 1000


def by_segment(policy: Policy, replay: Replay) -> Section | None:
    """Tables of the gain by level, for the features whose levels differ the most in it."""
    baseline = baseline_of(replay.amounts)
    weight = replay.batch.weight
    before = replay.amounts[f"revenue_{baseline}"]
    gain = replay.amounts["revenue"] - before
    amounts = pl.DataFrame(
        {"auctions": weight.numpy(), "before": (weight * before).numpy(), "gain": (weight * gain).numpy()}
    )
    schema = policy.encoder.columns
    features = (*schema.numeric, *schema.labels)[:_MOST_SEGMENTED_FEATURES]
    if not features or not amounts["gain"].abs().sum():
        return None

    totals = {}
    for name in features:
        column = replay.auctions[name]
        if schema.personal:
            totals[f"{name} (of the top bid)"] = _totals_by_level(column.list.first(), amounts)
        else:
            totals[name] = _totals_by_level(column, amounts)
    most_telling = sorted(totals, key=lambda name: -_spread_of_gain(totals[name]))[:_SEGMENT_TABLES]
    text = f"The gain over {wording.BASELINES[baseline]}, in the largest segments. Small segments are noisy."
    return Section("Where the gain comes from", text, [_segment_table(name, totals[name]) for name in most_telling])


def by_feature(policy: Policy, replay: Replay, mechanism: Mechanism) -> Section | None:
    """A table of the revenue that is lost when each feature is shuffled among the auctions."""
    encoder = policy.encoder
    features = [*(column.name for column in encoder.measured), *encoder.layout.labels]
    if not features or policy.keeps_floors or replay.reserve.max() == replay.reserve.min():
        return None
    # Where reserves are personal, an auction has a row for each bid.
    affordable = _SHUFFLED_ROWS // len(features) * len(replay.batch) // len(replay.reserve)
    batch = replay.batch.subsample(max(_FEWEST_SHUFFLED_AUCTIONS, affordable))

    def revenue_with(requests: Batch) -> float:
        return batch.weighted_mean(mechanism.settle(policy.reserves(requests), batch).revenue)

    whole = revenue_with(batch)
    if whole <= 0:
        return None
    changes = []
    for name in _most_heeded(policy, batch.subsample(_SCREENING_AUCTIONS), features):
        changes.append((revenue_with(_shuffled(batch, encoder, {name})) / whole - 1, name))
    changes = sorted(changes)[:_LISTED_FEATURES]

    largest = max(abs(change) for change, _ in changes) or 1.0
    table = Table(
        header=["Feature", "Revenue when shuffled"],
        rows=[[name, wording.change(change)] for change, name in changes],
        bars=[-change / largest for change, _ in changes],
    )
    text = (
        "How revenue changes when one feature is shuffled among the auctions. Features that say the same thing "
        "cover for each other."
    )
    return Section("Which features matter", text, [table])


def _most_heeded(policy: Policy, batch: Batch, features: list[str]) -> list[str]:
    """The features that are worth shuffling alone. Groups that move the reserves least are dropped."""
    reserves = policy.reserves(batch)

    def movement(group: list[str]) -> float:
        moved = policy.reserves(_shuffled(batch, policy.encoder, set(group)))
        return float((moved - reserves).abs().sum())

    while len(features) > _MOST_SHUFFLED_FEATURES:
        groups = [features[first::_MOST_SHUFFLED_FEATURES] for first in range(_MOST_SHUFFLED_FEATURES)]
        heeded = heapq.nlargest(_MOST_SHUFFLED_FEATURES // 2, groups, key=movement)
        features = list(itertools.chain(*heeded))
    return features


def _shuffled(batch: Batch, encoder: Encoder, features: set[str]) -> Batch:
    """The batch with all the encoded columns of some features in another order, which is always the same."""
    order = torch.randperm(len(batch.codes), generator=torch.Generator().manual_seed(0))
    numbers = {name for column in encoder.measured if column.name in features for name in column.names}
    is_number = torch.tensor([name in numbers for name in encoder.layout.numeric], dtype=torch.bool)
    is_label = torch.tensor([name in features for name in encoder.layout.labels], dtype=torch.bool)
    return replace(
        batch,
        numeric=torch.where(is_number, batch.numeric[order], batch.numeric),
        codes=torch.where(is_label, batch.codes[order], batch.codes),
    )


def _totals_by_level(column: pl.Series, amounts: pl.DataFrame) -> pl.DataFrame:
    """The sums of `amounts` for the largest labels, or for a number's quartiles, and for all the others together."""
    is_label = column.dtype == pl.String
    levels = column.replace("", "(missing)") if is_label else _quartiles(column)
    totals = (
        amounts.group_by(levels.alias("level"), maintain_order=True)
        .sum()
        .sort(-pl.col("auctions") if is_label else "level", maintain_order=True)
        .cast({"level": pl.String})
    )
    others = totals.slice(_LISTED_SEGMENTS).sum().with_columns(level=pl.lit("(all others)"))
    return totals.head(_LISTED_SEGMENTS).vstack(others).filter(pl.col("auctions") > 0)


def _spread_of_gain(totals: pl.DataFrame) -> float:
    """The sum of squares between levels, up to a constant."""
    return float((totals["gain"] ** 2 / totals["auctions"]).sum())


def _quartiles(column: pl.Series) -> pl.Series:
    """The name of each number's quartile, as an enum that sorts from low to high."""
    values = column.to_numpy()
    known = values[np.isfinite(values)]
    cuts = np.unique(np.quantile(known, [0.25, 0.5, 0.75], method="lower")) if len(known) else np.zeros(1)
    ends = [_written(cut) for cut in cuts]
    between = [f"{low} to {high}" for low, high in itertools.pairwise(ends)]
    names = [f"up to {ends[0]}", *between, f"above {ends[-1]}", "(missing)"]
    place = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
    return pl.Series(np.array(names)[place]).cast(pl.Enum(list(dict.fromkeys(names))))


def _written(number: float) -> str:
    smallest, largest = _WRITTEN_OUT
    return f"{number:,.0f}" if smallest <= abs(number) < largest else f"{number:.4g}"


def _segment_table(name: str, totals: pl.DataFrame) -> Table:
    all_auctions = totals["auctions"].sum()
    rows = []
    for level, auctions, before, gain in totals.rows():
        lift = gain / before if before > 0 else None
        rows.append([level, f"{auctions / all_auctions:.1%}", wording.change(lift), amount(gain / all_auctions)])
    largest_gain = max(map(abs, totals["gain"])) or 1.0
    return Table([name, "Auctions", "Lift", "Adds to the mean"], rows, (totals["gain"] / largest_gain).to_list())
