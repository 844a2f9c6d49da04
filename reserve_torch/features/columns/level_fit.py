"""Finding how the price level moves, and whether following it earns more.

Each period of the log gets an effect on the log price, fitted beside those of the features, so that a change in the
mix of goods is not taken for one in prices. `level_path` smooths those effects and forecasts them, as far ahead as
`level_reach` allows. `level_wander` looks in what is left for segments that move by themselves.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from reserve_torch._core.types import Floats, Integers
from reserve_torch.data.io.times import DAY, is_calendar
from reserve_torch.data.schema import SECOND, TIME, TOP
from reserve_torch.features.columns.labels import LabelColumn
from reserve_torch.features.columns.level import PriceLevel, whole_seconds
from reserve_torch.features.columns.level_path import MEDIAN_TO_SPREAD, LevelPath, fit_path
from reserve_torch.features.columns.level_reach import trend_reach
from reserve_torch.features.columns.level_wander import Wander, fit_wander
from reserve_torch.solvers.sweep import best_multiple, best_reserve, best_reserve_by_group
from reserve_torch.stats.ridge import additive_fit, tamed_logs

_MOST_PERIODS = 100
_LEAST_PERIODS = 6
_LEAST_AUCTIONS_A_PERIOD = 40
_LEAST_VARIANCE = 1e-8
_YEAR = 365.25 * DAY

_FORECAST_KNOTS = 60
_FORECAST_CROWDING = 1.5
"""The power that puts more of the forecast's knots just after the log's end."""
_UNFORESEEN = 0.08
"""The spread of moves in the log level, over one more length of the log, of which the log gave no sign."""
_DOUBTED_FALL = 0.5
"""In lengths of the log."""
_QUICK_CAUTION = 0.3
_QUICK_CAUTION_SPREAD = 0.15
_STEADY_CAUTION = 0.2

_PATH_EVIDENCE = 4.0
"""The log of how much likelier a moving level must be than a steady one."""
_WANDER_EVIDENCE = 3 * _PATH_EVIDENCE
_WANDERING_LEVELS = 300
"""Only this many of a label's commonest levels get paths of their own."""
_PATH_DECIMALS = 5
_WANDER_DECIMALS = 4

_WORTHWHILE = 1.01
"""Following the level must earn this many times as much as ignoring it."""
_MARGIN_FOR_ATOMS = 0.25
"""And more, by this much times the share of prices that sit on atoms."""
_ATOM_SHARE = 0.01
_ATOM_COUNT = 3
_TRIAL_CUTS = (0.4, 0.6, 0.8, 1.0)
"""Quantiles of the time. Reserves are fitted up to each, and tried until the next."""
_LEAST_GROUP_AUCTIONS = 20


class _Timeline(NamedTuple):
    """The times at which the level is given: each period's centre, the log's end, and then the forecast's."""

    knots: Floats
    positions: Floats
    """The knots on a scale from 0 at the log's start to 1 at its end."""
    end_knot: int
    year: float
    """The length of a year on that scale. Infinite if times are not dates."""


def fit_level(
    auctions: pl.DataFrame, numeric: Floats, codes: Integers, sizes: Sequence[int], labels: Sequence[LabelColumn]
) -> PriceLevel | None:
    """The price level of a log, or None unless it moves and following it earns more.

    Args:
        auctions: Timed auctions that had a bid.
        numeric: Their encoded numbers, of shape (auctions, D).
        codes: Their codes, of shape (auctions, L).
        sizes: How many codes each of the L columns has.
        labels: The first of those columns, whose levels may each wander by themselves.
    """
    is_dated = is_calendar(auctions[TIME])
    times = auctions[TIME].to_numpy()
    if is_dated:
        times = whole_seconds(times)
    period_starts = _period_starts(times)
    periods = len(period_starts)
    if periods < _LEAST_PERIODS:
        return None
    period = np.searchsorted(period_starts, times, side="right") - 1

    log_prices = tamed_logs(auctions[TOP].to_numpy())
    fit = additive_fit(numeric, np.column_stack([codes, period]), [*sizes, periods], log_prices, free=1)
    period_effects = fit.effects[-1]
    residual = log_prices - fit.fitted

    timeline = _timeline_of(times, period, is_dated)
    effect_variance = residual.var() / np.bincount(period) + _LEAST_VARIANCE
    path = fit_path(timeline.positions, period_effects, effect_variance, timeline.year)
    wandering = _wandering_label(labels, codes, timeline.positions[:periods], period, residual)
    if path.evidence < _PATH_EVIDENCE and wandering is None:
        return None

    wander_spread = 0.0 if wandering is None else wandering.wander.spread
    logs = _cautious_logs(path, timeline, residual, wander_spread)
    level = PriceLevel(is_calendar=is_dated, knots=timeline.knots.tolist(), logs=logs.tolist(), end=times.max())
    # What the features alone say that each auction is worth.
    worth = np.exp(fit.fitted - period_effects[period])
    if wandering is not None:
        level = _with_wander(level, wandering)
        assert level.segment is not None
        # Each path was moved to end at 0, so where it really ended is now a part of its segment's worth.
        last_logs = np.append(0, wandering.wander.paths[1:, -1])
        worth *= np.exp(last_logs[level.segment.encode(auctions)])

    group = _strongest_codes(codes[:, : len(labels)], fit.effects)
    earned_following = _earned_ahead(auctions, times, worth, group, level.encode(auctions))
    earned_ignoring = _earned_ahead(auctions, times, worth, group, np.ones(len(times)))
    needed_ratio = _WORTHWHILE + _MARGIN_FOR_ATOMS * _share_on_atoms(auctions[TOP].to_numpy(), period)
    return level if earned_following > needed_ratio * earned_ignoring else None


def _period_starts(times: Floats) -> Floats:
    """Cut the log into periods with about as many auctions each."""
    count = min(_MOST_PERIODS, len(times) // _LEAST_AUCTIONS_A_PERIOD)
    shares = np.arange(count) / max(count, 1)
    return np.unique(np.quantile(times, shares, method="lower"))


def _timeline_of(times: Floats, period: Integers, is_dated: bool) -> _Timeline:
    start = times.min()
    end = times.max()
    length = end - start
    centres = start + np.bincount(period, times - start) / np.bincount(period)
    history = np.unique([*centres, end])
    shares_ahead = np.linspace(0, 1, _FORECAST_KNOTS + 1)[1:] ** _FORECAST_CROWDING
    knots = np.concatenate([history, end + length * shares_ahead])
    year = _YEAR / length if is_dated else np.inf
    return _Timeline(knots, positions=(knots - start) / length, end_knot=len(history) - 1, year=year)


class _WanderingLabel(NamedTuple):
    label: LabelColumn
    wander: Wander


def _wandering_label(
    labels: Sequence[LabelColumn], codes: Integers, positions: Floats, period: Integers, residual: Floats
) -> _WanderingLabel | None:
    """The label whose levels most clearly move by themselves, if that is clear enough."""
    candidates = []
    for label, label_codes in zip(labels, codes.T, strict=False):
        if len(label.levels) > 1:
            common_codes = np.where(label_codes <= _WANDERING_LEVELS, label_codes, 0)
            candidates.append(_WanderingLabel(label, fit_wander(positions, period, common_codes, residual)))
    if not candidates:
        return None
    clearest = max(candidates, key=lambda candidate: candidate.wander.evidence)
    return clearest if clearest.wander.evidence > _WANDER_EVIDENCE else None


def _with_wander(level: PriceLevel, wandering: _WanderingLabel) -> PriceLevel:
    """Add each segment's own path, moved so that it ends at 0. Code 0 gets none."""
    label, wander = wandering
    paths = wander.paths[1:] - wander.paths[1:, -1:]
    stored = tuple(tuple(path) for path in paths.round(_WANDER_DECIMALS).tolist())
    return level.replace(segment=label.replace(levels=label.levels[: len(stored)]), wander=stored)


def _cautious_logs(path: LevelPath, timeline: _Timeline, residual: Floats, wander_spread: float) -> Floats:
    """The log level at each knot: 0 at the log's end, and lowered after it as the forecast grows less sure.

    A reserve that is too high loses the sale, while one that is too low loses only a part of the price.
    """
    positions = timeline.positions
    is_falling = path.trend[-1] < path.trend[timeline.end_knot]
    reach = trend_reach(path, positions, timeline.end_knot, is_falling)
    mean = path.mean - path.trend + _held_after(1 + reach, positions, path.trend)

    # A fall that is held may yet go on, so the doubt about it grows for longer.
    doubted = max(reach, _DOUBTED_FALL) if is_falling else reach
    path_variance = _held_after(1 + doubted, positions, path.variance) - path.variance[timeline.end_knot]
    other_variance = (wander_spread**2 + _UNFORESEEN**2) * (positions - 1)
    forecast_variance = np.maximum.accumulate((path_variance + other_variance).clip(0) * (positions > 1))

    noise = MEDIAN_TO_SPREAD * float(np.median(np.abs(residual)))
    added_caution = _caution(np.sqrt(noise**2 + forecast_variance)) - _caution(noise)
    logs = mean - mean[timeline.end_knot] - added_caution
    return np.asarray(logs.round(_PATH_DECIMALS))


def _held_after(last: float, positions: Floats, values: Floats) -> Floats:
    """The values up to the position `last`, and from there on the value that they had reached."""
    return np.interp(positions.clip(max=last), positions, values)


def _caution(spread: Floats | float) -> Floats:
    """About how far under the median the best posted price lies, in logs. It only ever grows with the spread."""
    quick_part = _QUICK_CAUTION * -np.expm1(-spread / _QUICK_CAUTION_SPREAD)
    return np.asarray(quick_part + _STEADY_CAUTION * spread)


def _strongest_codes(label_codes: Integers, effects: Sequence[Floats]) -> Integers:
    """The codes of the label that says the most about the price. All 0 if there is no label."""
    auctions, labels = label_codes.shape
    if not labels:
        return np.zeros(auctions, np.int64)
    strongest = max(range(labels), key=lambda label: effects[label][label_codes[:, label]].var())
    return label_codes[:, strongest]


def _share_on_atoms(prices: Floats, period: Integers) -> float:
    """The share of the later auctions that sit on a price that was already common. A network can aim at those."""
    is_early = period <= period.max() // 2
    early_prices, counts = np.unique(prices[is_early], return_counts=True)
    atoms = early_prices[counts > max(_ATOM_COUNT, _ATOM_SHARE * is_early.sum())]
    return float(np.isin(prices[~is_early], atoms).mean())


def _earned_ahead(auctions: pl.DataFrame, times: Floats, worth: Floats, group: Integers, level: Floats) -> float:
    """What the better of two simple rules earns just after each of several cuts, when it follows `level`.

    One rule is a multiple of each auction's `worth`, and the other has a reserve for each `group`. Restating prices
    blurs their atoms, and the second rule shows what that costs.
    """
    top = auctions[TOP].to_numpy() / level
    second = auctions[SECOND].to_numpy() / level
    earned = np.zeros(2)
    for cut, next_cut in itertools.pairwise(np.quantile(times, _TRIAL_CUTS, method="lower")):
        is_past = times <= cut
        is_ahead = (times > cut) & (times <= next_cut)
        by_worth = worth * best_multiple(worth[is_past], top[is_past], second[is_past], robust=True)
        reserves = np.stack([by_worth, _group_reserves(group, top, second, is_past)])
        revenue = level * np.maximum(reserves, second) * (reserves <= top)
        earned += revenue[:, is_ahead].sum(1)
    return float(earned.max())


def _group_reserves(group: Integers, top: Floats, second: Floats, is_past: np.ndarray) -> Floats:
    """For each auction, the reserve that was best for its group in the past. Small groups are pooled."""
    past_auctions = np.bincount(group[is_past], minlength=group.max() + 1)
    pooled = np.where(past_auctions[group] >= _LEAST_GROUP_AUCTIONS, group, 0)
    _, pooled = np.unique(pooled, return_inverse=True)
    past_top = top[is_past]
    past_second = second[is_past]
    weight = np.ones(is_past.sum())
    reserves = best_reserve_by_group(pooled[is_past], pooled.max() + 1, past_top, past_second, weight, robust=True)
    reserves = np.where(reserves > 0, reserves, best_reserve(past_top, past_second, robust=True))
    return reserves[pooled]
