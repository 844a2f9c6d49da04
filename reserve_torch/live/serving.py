"""An experiment's arms as the rule tables that Prebid or Ad Manager serves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from reserve_torch.data.io.prebid_floors import Key, ModelGroup
from reserve_torch.errors import InputError
from reserve_torch.export.rules import RuleTable, choose_rules
from reserve_torch.live.floors import FloorExperiment
from reserve_torch.live.pooled import PooledLearner
from reserve_torch.live.traffic import CONTROL
from reserve_torch.solvers.sweep import Floats

_LEAST_AUCTIONS = 5


class ServedArm(NamedTuple):
    percent: int
    fields: Sequence[str]
    table: RuleTable | None
    """None where the arm has no floor."""


def served_arms(
    experiment: FloorExperiment, fields: Sequence[str], max_rules: int, base: ModelGroup | None, fold_case: bool
) -> dict[str, ServedArm]:
    """`base` holds the seller's present floors, in the experiment's units."""
    learner, control = experiment.learner, round(100 * experiment.settings.control)
    present = ServedArm(control, fields, None)
    if base is not None:
        present = ServedArm(
            control,
            base.fields or fields,
            _table(base.rules if base.fields else {(None,) * len(fields): base.floor({})}),
        )
    if experiment.is_paused:
        return {CONTROL: present._replace(percent=100)}
    if isinstance(learner, PooledLearner):
        rules = _pooled_rules(learner, max_rules, fold_case)
    else:
        rules = _named_rules(learner.segments["0"], learner.arm_floors(learner.segments), len(fields), fold_case)
        if base is not None:
            fields, rules = _over(base, fields, rules)
    arms = {}
    for number, (name, percent) in enumerate(learner.arms.items()):
        table = _table({key: float(floors[number]) for key, floors in rules.items()} or {(None,) * len(fields): 0.0})
        arms[name] = present._replace(percent=percent) if experiment.settings.aa else ServedArm(percent, fields, table)
    return arms | {CONTROL: present}


def whole_weights(arms: dict[str, ServedArm]) -> dict[str, int]:
    """Whole percentages that add up to 100, with the control arm's exact."""
    control = arms[CONTROL].percent
    edges = np.round(
        np.cumsum([0, *(arm.percent for name, arm in arms.items() if name != CONTROL)]) * (1 - control / 100)
    )
    return dict(zip(arms, [*np.diff(edges).astype(int).tolist(), control], strict=True))


def _pooled_rules(learner: PooledLearner, max_rules: int, fold_case: bool) -> dict[Key, Floats]:
    """The rules that keep the most revenue. Each gets its arms from the summed curves of the segments that it holds."""
    anything = (None,) * len(learner.keys)
    if not learner.has_curves:
        names = pl.Series(
            [*(learner.start if isinstance(learner.start, dict) else ()), "|".join("*" * len(anything))]
        ).unique(maintain_order=True)
        names = names.filter((names != "*") | (len(anything) == 1))
        rows = pl.DataFrame([_parts(name, len(anything)) for name in names], list(learner.keys), orient="row")
        return _named_rules(names, learner.arm_floors(rows), len(anything), fold_case)
    segments = learner.segments
    prices, curves, allowed = learner.curves(segments)
    auctions = segments["auctions"].to_numpy()
    cells = segments.select(
        (pl.col(learner.keys).str.to_lowercase() if fold_case else pl.col(learner.keys)).replace(["", "*"], None)
    )
    revenue, fill = (curve.numpy() * auctions[:, None] for curve in curves)
    # Past what a segment may be given, its curve is a guess, which must not pull a rule up.
    trusted = np.minimum.accumulate(np.where(allowed | (prices < learner.bounds.min_reserve), np.inf, revenue), 1)
    best = np.where(allowed, revenue, 0).max(1, keepdims=True)
    revenue = np.where(np.isfinite(trusted), np.minimum(trusted, 0.99 * best), revenue)
    inside = (prices >= learner.bounds.min_reserve) & (prices <= learner.bounds.cap)
    keys = list(choose_rules(cells, revenue[:, inside], auctions, prices[inside], max_rules, _LEAST_AUCTIONS).rules)
    holder = RuleTable(dict(zip(keys, map(float, range(len(keys))), strict=True))).look_up(cells).astype(int)
    # A rule that holds nothing, as the wildcard may, is for segments yet to be seen.
    members = (holder == np.arange(len(keys))[:, None]) + 1e-9
    floors = learner.arms_around(prices, members @ revenue, members @ fill, inside)
    return dict(zip(keys, floors, strict=True))


def _named_rules(names: pl.Series, floors: Floats, fields: int, fold_case: bool) -> dict[Key, Floats]:
    rules: dict[Key, Floats] = {}
    for name, own in zip(names, floors, strict=True):
        key = tuple(
            None if value in ("", "*") else value for value in _parts(name.lower() if fold_case else name, fields)
        )
        if key in rules:
            raise InputError(f"Prebid ignores case, so it cannot tell the segment {name!r} from another. Merge them.")
        rules[key] = own
    return rules


def _parts(name: str, fields: int) -> list[str]:
    values = name.split("|") if fields > 1 else [name]
    if len(values) != fields:
        raise InputError(f"The segment {name!r} must be {fields} values joined by |, one for each field.")
    return values


def _over(base: ModelGroup, fields: Sequence[str], rules: dict[Key, Floats]) -> tuple[list[str], dict[Key, Floats]]:
    """Our rules over the seller's. Where one of theirs is the more specific, ours is repeated as narrowly."""
    union = list(dict.fromkeys([*base.fields, *fields]))

    def widened(key: Key, names: Sequence[str]) -> Key:
        return tuple(dict(zip(names, key, strict=True)).get(name) for name in union)

    theirs = {widened(key, base.fields): floor for key, floor in base.rules.items()}
    merged = {key: np.full(2, floor) for key, floor in theirs.items()}
    for key in sorted(rules, key=lambda key: -key.count(None)):
        ours = widened(key, fields)
        for other in (ours, *theirs):
            if all(a is None or b is None or a == b for a, b in zip(ours, other, strict=True)):
                merged[tuple(a or b for a, b in zip(ours, other, strict=True))] = rules[key]
    return union, merged


def _table(rules: dict[Key, float]) -> RuleTable:
    """Strongest first, and with a wildcard."""
    rules = rules | {(anything := (None,) * len(next(iter(rules)))): rules.get(anything, 0.0)}
    order = sorted(rules, key=lambda key: (key.count(None), [value is None for value in key]))
    return RuleTable({key: rules[key] for key in order})
