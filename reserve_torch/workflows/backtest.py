"""`reserve_torch.backtest`: refit before each of several periods, and score that period."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import Field

from reserve_torch._core.findings import Doubt, Findings
from reserve_torch._core.keys import user_keys, warn_unused
from reserve_torch._core.messages import collect_notes, note, track
from reserve_torch._core.options import Options
from reserve_torch._core.python_names import speaks_python
from reserve_torch._core.storage import write_bytes
from reserve_torch.data.io.sources import Frame
from reserve_torch.data.io.times import is_calendar
from reserve_torch.data.log import MIN_AUCTIONS, Log
from reserve_torch.data.schema import TIME
from reserve_torch.errors import InputError
from reserve_torch.evaluation.assessment import Assessment
from reserve_torch.evaluation.intervals import BlockSums
from reserve_torch.evaluation.replay import metrics_of
from reserve_torch.evaluation.rival import with_fresh_constants
from reserve_torch.evaluation.verdict import decide_replay
from reserve_torch.fitting.api import settings_of_call, split_arguments
from reserve_torch.fitting.checks import check_settings
from reserve_torch.fitting.run import context_for, read_for, train
from reserve_torch.methods.registry import method_of
from reserve_torch.methods.settings import Settings
from reserve_torch.policy import Policy
from reserve_torch.report import periods as periods_report
from reserve_torch.report import wording
from reserve_torch.report.page import render
from reserve_torch.training.split import frame_or_path
from reserve_torch.training.trainer import join_processes

_FACTS = ("auction", "rests_on_response_model", "logged_is_paid", "seller_value", "unreconciled")
"""The metrics that say how the others are to be read."""


class BacktestSettings(Options):
    periods: int = Field(default=5, ge=1, le=1000)


@dataclass(frozen=True)
class _Period:
    past: Log
    log: Log
    policy: Policy
    """Fitted to the `past`."""


@dataclass(frozen=True)
class Backtest:
    """The result: a row for each period, and the metrics over all of them."""

    table: pl.DataFrame
    metrics: dict[str, Any]
    assumption: str

    def findings(self) -> Findings:
        return periods_report.findings_of(self.table, self.metrics, self.assumption)


@speaks_python
def backtest(
    frame: Frame | str | Path, *, periods: int = 5, report: str | Path | None = None, **keys: Any
) -> pl.DataFrame:
    """Find what refitting now and then would have earned, as `reserve-torch backtest` does.

    The log is cut by its time into `periods + 1` parts of about equal size. Each part but the first is a period, and
    is priced by a model that was fitted to all that came before it. The constant that it is compared with is as fresh:
    it is fitted anew for each period, to whichever length of the recent past serves it best.

    Args:
        frame: A pandas or Polars frame, a dict of columns, a list of records, or a path.
        periods: How many to score.
        report: Where to write the HTML report, with the table, a plot and the verdict.
        **keys: The arguments of `fit`. `time` is required.

    Returns:
        A row for each period, with its `start`, `end`, `model`, `constant` and `verdict`, and the figures of
        metrics.json such as `revenue`, `lift` and `lift_over_constant`, whose intervals end in `_low` and `_high`.
        The columns `overall_verdict`, `overall_lift` and `overall_lift_over_constant` are over all periods, and so
        are the same in every row.

    >>> log = {"day": range(600), "slot": ["home", "video"] * 300, "bid": [1.0, 4.0] * 300}
    >>> backtest(log, periods=2, top_bid="bid", time="day", model="segments")["revenue"].to_list()
    [2.5, 2.5]
    """
    table, path = frame_or_path(frame)
    count = BacktestSettings.parse({"periods": periods}).periods
    run_keys, data_keys, given = split_arguments(keys)
    with collect_notes() as notes, user_keys(given):
        settings = settings_of_call(run_keys, data_keys | {"path": path}, earlier=None)
        check_backtest(settings)
        join_processes(settings.trainer, may_launch=False)
        log = read_for(settings, table)
        result = run_backtest(log, settings, count)
        note(periods_report.headline(result.metrics))
        if report is not None:
            findings = replace(result.findings(), notes=notes, about=wording.about(log))
            write_bytes(Path(report).expanduser(), render(findings))
    return result.table


def check_backtest(settings: Settings) -> None:
    """Refuse settings that cannot be backtested, before any log is read."""
    if settings.data.time is None:
        raise InputError("A backtest goes by time, so it needs data.time.")
    if settings.data.split_by:
        raise InputError("A backtest cuts the log by time, so it cannot also keep the units of data.split_by apart.")
    warn_unused("data.test", why="each period is the test of the model before it")
    check_settings(settings)


def run_backtest(log: Log, settings: Settings, periods: int) -> Backtest:
    """Fit before each period of a timed log, and score it."""
    settings = replace(settings, data=settings.data.replace(test=0.0))
    fitted = []
    for start, stop in track(list(pairwise(_cuts(log, periods))), "Periods", periods):
        past = log.slice(0, start)
        policy = train(past, settings, context_for(past, settings)).policy
        fitted.append(_Period(past, log.slice(start, stop), policy))
    policies = with_fresh_constants([(period.policy, period.log) for period in fitted])
    fitted = [replace(period, policy=policy) for period, policy in zip(fitted, policies, strict=True)]

    last = fitted[-1].policy
    doubts = method_of(last).scorer(last).doubts(log)
    assessments = [method_of(period.policy).scorer(period.policy).assess(period.log) for period in fitted]
    all_doubts: dict[str, Doubt] = {}
    for assessment in assessments:
        of_period = assessment.decide(doubts, last.provenance.chose_auction)
        all_doubts |= {doubt.reason: doubt for doubt in of_period}

    metrics = metrics_of(BlockSums.in_turn([assessment.replay.sums for assessment in assessments]))
    for assessment in assessments:
        metrics |= {name: value for name, value in assessment.metrics.items() if name in _FACTS}
    metrics["skipped_rows"] = log.skipped.total()
    metrics |= decide_replay(metrics, list(all_doubts.values()))
    table = _table(fitted, assessments, metrics)
    return Backtest(table, metrics | {"periods": len(fitted)}, last.mechanism.assumption)


def _cuts(log: Log, periods: int) -> list[int]:
    """The position at which each period starts, and then the log's end. Auctions of one time stay together."""
    times = pl.concat([part.scan.select(TIME) for part in log.parts]).collect()[TIME]
    even = [len(log) * part // (periods + 1) for part in range(1, periods + 1)]
    cuts = []
    for position in even:
        ends_of_its_time = [times.search_sorted(times[position], side) for side in ("left", "right")]
        nearest = min(ends_of_its_time, key=lambda end: abs(end - position))
        cuts.append(log.start_of_unit(nearest))
    cuts.append(len(log))
    if cuts[0] < MIN_AUCTIONS or any(start >= stop for start, stop in pairwise(cuts)):
        raise InputError(
            f"{len(log):,} auctions at {times.n_unique():,} different times cannot be cut into periods={periods}, "
            f"after a first part of at least {MIN_AUCTIONS}. Ask for fewer."
        )
    return cuts


def _table(periods: list[_Period], assessments: list[Assessment], overall: dict[str, Any]) -> pl.DataFrame:
    rows = []
    for number, (period, assessment) in enumerate(zip(periods, assessments, strict=True), 1):
        start, end = period.log.time_span()
        metrics = assessment.metrics
        row = {
            "period": number,
            "start": start,
            "end": end,
            "trained_on": len(period.past),
            "model": period.policy.metrics["model"],
            "constant": period.policy.constant,
        }
        for name, value in metrics.items():
            if name.startswith("lift") and name.endswith("_ci"):
                low, high = value or (None, None)
                row |= {name.replace("_ci", "_low"): low, name.replace("_ci", "_high"): high}
            elif name.startswith(("auctions", "revenue", "share_of", "fill_rate", "lift")) and not isinstance(
                value, list
            ):
                row[name] = value
        row["verdict"] = metrics["verdict"]
        rows.append(row | {f"overall_{name}": overall[name] for name in ("verdict", "lift", "lift_over_constant")})
    table = pl.DataFrame(rows, infer_schema_length=None).cast({pl.Null: pl.Float64})
    if is_calendar(table["start"]):
        table = table.with_columns(pl.col("start", "end").cast(pl.Int64).cast(pl.Datetime("us")))
    return table
