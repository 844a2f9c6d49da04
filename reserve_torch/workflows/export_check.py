"""The last check of a rule table: what it earns, frozen and rounded as it is served, on auctions held out from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from reserve_torch._core.money import amount
from reserve_torch.data.log import MIN_AUCTIONS, Log
from reserve_torch.errors import InputError
from reserve_torch.evaluation.rival import with_constants
from reserve_torch.evaluation.verdict import SUFFIXES, decide_replay
from reserve_torch.export.cells import FOLDS
from reserve_torch.export.distil import Distilled, Distiller
from reserve_torch.export.rules import RuleTable
from reserve_torch.methods.registry import method_of
from reserve_torch.report import wording

HELD_OUT = "a held-out fifth"
_FIGURES = ("revenue", "share_of_oracle", "fill_rate")
_RIVALS = {
    "_constant": "Best constant",
    "_no_reserve": "No reserve",
    "_own_value": "The seller's own value",
    "_logged": "As logged",
}
_HEADLINE_BASELINES = ("own_value", "no_reserve", "constant")
_RIVAL_AUCTIONS = 200_000


@dataclass(frozen=True)
class Checked:
    comparison: pl.DataFrame
    """What the table earns beside the model, and on the held-out auctions beside the simple rivals."""
    headline: str


def check(distiller: Distiller, tables: Distilled, log: Log) -> Checked:
    """Score the tables. One that clearly loses to what the seller can do without any model is refused."""
    rows = _rows("all of this log", distiller.score(tables.served, log), distiller.scorer.earnings(log))
    headline = f"{len(log):,} auctions are too few to hold any out, so these figures lean high."
    if len(log) >= FOLDS * MIN_AUCTIONS:
        earlier, later = log.split(1 / FOLDS)
        distiller = _with_fresh_rival(distiller, earlier)
        # A table that had been made when the held-out auctions began would have had the prices of that time.
        scale = distiller.level_at_the_end(earlier) / distiller.level_at_the_end(log)
        rules = tables.without_last_fold.rules
        prices = distiller.servable(scale * np.array(list(rules.values())))
        table = RuleTable(dict(zip(rules, prices.tolist(), strict=True)))
        of_table = distiller.score(table, later)
        _refuse_if_harmful(of_table, distiller)
        rows += _rows(HELD_OUT, of_table, distiller.scorer.earnings(later)) + _rows_of_rivals(of_table)
        headline = _headline(of_table, distiller, later)
    schema = {"reserves": pl.String, "auctions": pl.String} | dict.fromkeys(_FIGURES, pl.Float64)
    return Checked(pl.DataFrame(rows, schema, orient="row"), headline)


def _with_fresh_rival(distiller: Distiller, earlier: Log) -> Distiller:
    """The constant learns from the same auctions as the table that it is compared with."""
    if not distiller.scorer.replays_bids:
        return distiller
    policy = distiller.policy
    policy = with_constants(policy, replace(policy.batch(earlier.sample(_RIVAL_AUCTIONS)), level=None))
    return replace(distiller, scorer=method_of(policy).scorer(policy))


def _refuse_if_harmful(metrics: Mapping[str, Any], distiller: Distiller) -> None:
    """No table can fall back on a lot's own value, or on a floor that its fields do not decide."""
    policy = distiller.policy
    if not distiller.scorer.replays_bids or policy.metrics.get("min_fill_rate") or "unreconciled" in policy.metrics:
        return
    verdict = decide_replay(metrics, doubts=[])
    baseline = verdict["baseline"]
    is_in_force = baseline == "own_value" or (baseline == "logged" and policy.spec.floor)
    if is_in_force and verdict["verdict"] == "loss":
        raise InputError(
            f"On held-out auctions, rules on {list(distiller.columns)} earn "
            f"{wording.change(metrics[f'lift{SUFFIXES[baseline]}'])} against {wording.BASELINES[baseline]}, "
            "so none were written. If prices have moved, train again. Otherwise use fields that say more of the "
            "price, or export with format=onnx."
        )


def _rows(where: str, of_table: Mapping[str, Any], of_model: Mapping[str, Any]) -> list[list[Any]]:
    scores = {"Table as served": of_table, "Full model": of_model}
    return [[name, where, *(score[figure] for figure in _FIGURES)] for name, score in scores.items()]


def _rows_of_rivals(metrics: Mapping[str, Any]) -> list[list[Any]]:
    rows = []
    for suffix, name in _RIVALS.items():
        revenue = metrics.get(f"revenue{suffix}")
        if revenue is not None:
            oracle = metrics["revenue_oracle"]
            rows.append([name, HELD_OUT, revenue, revenue / oracle if oracle else None, metrics[f"fill_rate{suffix}"]])
    return rows


def _headline(metrics: Mapping[str, Any], distiller: Distiller, later: Log) -> str:
    lifts = []
    # Where floors hid bids, what no reserve and a constant would earn is known only within wide bounds.
    has_hidden_bids = metrics.get("below_logged_floor") is not None
    baselines = ("logged",) if has_hidden_bids else _HEADLINE_BASELINES
    for baseline in baselines:
        lift = f"lift{SUFFIXES[baseline]}"
        if metrics.get(lift) is not None:
            ends = wording.interval(metrics[f"{lift}_ci"])
            lifts.append(f"{wording.change(metrics[lift])} over {wording.BASELINES[baseline]} ({ends})")
    figures = f": {'; '.join(lifts)}" if lifts else ""
    sentences = [f"On {len(later):,} held-out auctions the rules earn {amount(metrics['revenue'])} each{figures}."]

    policy = distiller.policy
    sentences += wording.missed_targets({**metrics, "min_fill_rate": policy.metrics.get("min_fill_rate")})
    if policy.provenance.has_learnt_from(later):
        sentences.append("The model itself has learnt from those auctions, so figures that rest on it lean high.")
    return " ".join(sentences)
