"""What an experiment has found so far, for the terminal and the report."""

import numpy as np
import polars as pl

from reserve_torch.evaluation.report import charts, wording
from reserve_torch.evaluation.report.charts import Chart
from reserve_torch.findings import Findings, Section, Table, Verdict
from reserve_torch.live.floors import FloorExperiment
from reserve_torch.live.lift import lift_of
from reserve_torch.live.pooled import PooledLearner

_LISTED, _DRAWN = 40, 6
_HEADLINES = {"gain": "The gain is real", "loss": "The floors lose money", "unclear": "No clear gain yet"}
_ASSUMPTION = (
    "The interval is a 95% confidence sequence, so it may be read every day. It compares auctions served side by "
    "side, and cannot see budgets or habits that bidders carry from one arm to the other."
)


def findings_of(experiment: FloorExperiment) -> Findings:
    metrics = experiment.metrics
    headline = _HEADLINES.get(metrics["verdict"], "Unproven")
    if metrics["lift"] is not None:
        size = (
            f"{wording.change(metrics['lift'])} over the control arm (95% interval "
            f"{wording.interval(metrics['lift_ci'])})"
        )
        headline += f": {size}"
    prefix = "Paused. " * metrics["paused"] + "A/A run. " * metrics["aa"]
    detail = (
        f"{metrics['auctions']:,} requests count in the lift, {metrics['control_auctions']:,} of them in the "
        "control arm."
    )
    rows = [
        [name, wording.amount(metrics[f"revenue{suffix}"]), f"{metrics[f'fill_rate{suffix}']:.1%}"]
        for name, suffix in (("Floors, exploration included", ""), ("Control arm", "_control"))
        if metrics[f"revenue{suffix}"] is not None
    ]
    verdict = Verdict(metrics["verdict"], f"{prefix}{headline}.", detail, wording.reasons(metrics))
    sections = [section for section in (_over_time(experiment), _floors(experiment), _curves(experiment)) if section]
    return Findings(metrics, verdict, Table(["", "Revenue per request", "Fill rate"], rows), _ASSUMPTION, sections)


def _over_time(experiment: FloorExperiment) -> Section | None:
    rounds = [one for one in experiment.compared_rounds if one.control.revenue and one.floored.auctions]
    if not rounds:
        return None
    number, so_far = np.arange(1, len(rounds) + 1), [lift_of(rounds[: end + 1]) for end in range(len(rounds))]
    chart = Chart("Round", "Lift over the control arm", percent="y").level(0).whole_numbers()
    chart.lines(number, {"all rounds so far": [one["lift"] for one in so_far]}, marker=".")
    low, high = np.array([one["lift_ci"] or (np.nan, np.nan) for one in so_far]).T
    chart.axes.fill_between(number, low, high, color=charts.COLORS[0], alpha=0.15, linewidth=0)
    chart.lines(
        number, {"that round alone": [lift_of([one])["lift"] for one in rounds]}, marker="o", linestyle="", markersize=3
    )
    fills = {
        name: [arm.sales / arm.auctions for arm in (getattr(one, name) for one in rounds)]
        for name in ("floored", "control")
    }
    fill = Chart("Round", "Fill rate", percent="y").lines(number, fills, marker=".").whole_numbers()
    pictures = [chart.picture("The lift after each round, with its interval."), fill.picture("Fill in each round.")]
    return Section(
        "Lift over time", "The band is the interval. A gain is claimed once all of it is above zero.", [*pictures]
    )


def _floors(experiment: FloorExperiment) -> Section | None:
    learner = experiment.learner
    segments = learner.segments.head(_LISTED)
    if not len(segments):
        return None
    floors = np.column_stack([learner.best_floors(segments), learner.arm_floors(segments)[:, [0, -1]]])
    names = [" | ".join(row) for row in segments.select(learner.keys).rows()]
    rows = [
        [f"{number}. {name}", *map(wording.amount, own)]
        for number, (name, own) in enumerate(zip(names, floors.tolist(), strict=True), 1)
    ]
    text = (
        f"{len(rows)} of {len(learner.segments):,} segments. A served table may pool a segment with others under "
        "one rule."
    )
    return Section(
        "Floors", text, [Table([" | ".join(learner.features), "Best floor", "Lowest arm", "Highest arm"], rows)]
    )


def _curves(experiment: FloorExperiment) -> Section | None:
    learner = experiment.learner
    if not isinstance(learner, PooledLearner) or not learner.has_curves:
        return None
    segments = learner.segments.head(_DRAWN)
    prices, curves, allowed = learner.curves(segments)
    row, point = np.nonzero(allowed)
    table = pl.DataFrame(
        {"row": row, "reserve": prices[point]}
        | {name: curve.numpy()[row, point] for name, curve in curves._asdict().items()}
    )
    pictures = charts.curves(table, [f"segment {number}" for number in range(1, len(segments) + 1)])
    text = "The model's estimates, numbered as in the table above, as far up as floors have been tried."
    return Section("Curves of the largest segments", text, [*pictures])
