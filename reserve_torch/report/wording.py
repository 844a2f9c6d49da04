"""Metrics in plain words, for the terminal and the top of the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from reserve_torch._core.findings import Table, Verdict
from reserve_torch._core.money import amount
from reserve_torch.data.io.times import is_calendar, moment
from reserve_torch.data.log import Log
from reserve_torch.evaluation.verdict import SUFFIXES

BASELINES = {
    "logged": "the logged floors",
    "own_value": "a reserve at the seller's own value",
    "no_reserve": "no reserve",
    "constant": "the best constant reserve",
}
"""How a sentence names each baseline."""

_WHY_NOTHING_CHANGES = {
    "no reserve": "no model clearly beat having no reserve, so none is set",
    "logged floors": "no model was shown to beat the logged floors, so they are kept",
}
"""For each `model` in the metrics that stands for leaving things as they are."""
_SPLIT_ADJECTIVES = {"test": "held-out ", "validation": "validation "}

_FILL_ROUNDING = 5e-4
"""A fill rate this close to its target would be printed as the target."""
_SMALL_CHANGE = 0.01
"""A change under this share gets a second decimal."""


def change(share: float | None) -> str:
    """A relative change as a signed percentage.

    >>> change(0.123), change(-0.0012), change(None)
    ('+12.3%', '-0.12%', 'n/a')
    """
    if share is None:
        return "n/a"
    decimals = 2 if 0 < abs(share) < _SMALL_CHANGE else 1
    return f"{share:+,.{decimals}%}"


def interval(ends: Sequence[float] | None) -> str:
    """The interval of a relative change.

    >>> interval([-0.02, 0.05])
    '-2.0% to +5.0%'
    """
    if ends is None:
        return "unknown"
    return f"{change(ends[0])} to {change(ends[1])}"


def verdict(metrics: Mapping[str, Any]) -> Verdict:
    """Put into words the verdict that `decide_replay` has added to the metrics."""
    if not do_figures_apply(metrics):
        headline = "Unproven: this model of the auction does not fit the log, so its figures do not apply."
        detail = "Replayed as they were run, the auctions must earn what was paid for them."
        return Verdict(metrics["verdict"], headline, detail, reasons(metrics))
    detail = _detail(metrics)
    if "verdict_over_init" in metrics:
        detail += f" {against_earlier(metrics)}"
    headline = " ".join([_headline(metrics), *missed_targets(metrics)])
    return Verdict(metrics["verdict"], headline, detail, reasons(metrics))


def do_figures_apply(metrics: Mapping[str, Any]) -> bool:
    """False for an unproven result whose model of the auction does not give back what the log shows was paid."""
    return not (metrics["verdict"] == "unproven" and "unreconciled" in metrics)


def reasons(metrics: Mapping[str, Any]) -> list[str]:
    """The reasons for the verdict that say more than its headline does."""
    all_reasons = list(metrics["verdict_reasons"])
    if metrics["verdict"] == "unproven":
        return all_reasons
    # The first only says where the interval lies.
    return all_reasons[1:]


def against_earlier(metrics: Mapping[str, Any]) -> str:
    """A sentence on how a run with `init` compares with the policy that it began from."""
    openings = {
        "gain": "It beats the earlier policy",
        "loss": "It earns less than the earlier policy, so keep that one",
        "unclear": "It is not clearly better or worse than the earlier policy",
        "unproven": "Against the earlier policy, nothing is proven",
    }
    figure = f"{change(metrics['lift_over_init'])} (95% interval {interval(metrics['lift_over_init_ci'])})"
    return f"{openings[metrics['verdict_over_init']]}: {figure}, on the same auctions."


def _headline(metrics: Mapping[str, Any]) -> str:
    """The verdict in a sentence or two, with the size of the lift unless that is unproven."""
    kind = metrics["verdict"]
    response_model = metrics.get("rests_on_response_model")

    if _changes_nothing(metrics):
        opening = "Unproven" if kind == "unproven" else "No gain"
        headline = f"{opening}: {_why_nothing_changes(metrics)}."
    elif kind == "unproven":
        headline = "Unproven: this log cannot show a gain."
    else:
        openings = {
            "gain": "A gain:" if response_model else "The gain is real:",
            "loss": "This model loses money:",
            "unclear": "No clear gain:",
        }
        headline = f"{openings[kind]} {_size_of_lift(metrics)}."

    if response_model and kind != "unproven":
        return f"If the '{response_model}' response model holds: {headline[0].lower()}{headline[1:]}"
    return headline


def missed_targets(metrics: Mapping[str, Any]) -> list[str]:
    """A sentence for each of the user's targets that the scored auctions fell short of."""
    target = metrics.get("min_fill_rate")
    if not target or metrics["fill_rate"] >= target - _FILL_ROUNDING:
        return []
    at_least = "at least " if metrics.get("below_logged_floor") else ""
    return [f"The fill target was missed: {at_least}{metrics['fill_rate']:.1%} sold, where {target:.1%} was asked for."]


def _changes_nothing(metrics: Mapping[str, Any]) -> bool:
    lift = metrics.get(f"lift{SUFFIXES[metrics['baseline']]}")
    return lift == 0 and metrics.get("model") in _WHY_NOTHING_CHANGES


def _why_nothing_changes(metrics: Mapping[str, Any]) -> str:
    if metrics["model"] == "no reserve" and metrics.get("seller_value"):
        return "no model clearly beat the seller's own value, so that is the reserve"
    return _WHY_NOTHING_CHANGES[metrics["model"]]


def _size_of_lift(metrics: Mapping[str, Any]) -> str:
    baseline = metrics["baseline"]
    lift = metrics.get(f"lift{SUFFIXES[baseline]}")
    if lift is None:
        return "the baselines earn nothing"
    ends = metrics.get(f"lift{SUFFIXES[baseline]}_ci")
    is_against_payments = baseline == "logged" and "logged_is_paid" in metrics
    rival = "what was paid" if is_against_payments else BASELINES[baseline]
    return f"{change(lift)} over {rival} (95% interval {interval(ends)})"


def _detail(metrics: Mapping[str, Any]) -> str:
    """The paragraph under the headline."""
    adjective = _SPLIT_ADJECTIVES.get(metrics.get("split", ""), "")
    model = f"the model ({metrics['model']})" if "model" in metrics else "the model"
    sentences = [
        f"On {metrics['auctions']:,.0f} {adjective}auctions, {model} earns {amount(metrics['revenue'])} an auction "
        f"and fills {metrics['fill_rate']:.1%}."
    ]
    if metrics["verdict"] == "unproven" and not _changes_nothing(metrics):
        sentences.append(f"At face value, {_size_of_lift(metrics)}.")
    if metrics.get("seller_value"):
        sentences.append("An unsold lot counts at the seller's own value.")
    if "best_reserve" in metrics:
        best = amount(metrics["best_reserve"])
        low, high = metrics["best_reserve_ci"]
        sentences.append(f"For the median lot the best reserve is {best} ({amount(low)} to {amount(high)}).")
    sentences += _sentences_on_constant(metrics)
    sentences += _sentences_on_hidden_bids(metrics)
    return " ".join(sentences)


def _sentences_on_constant(metrics: Mapping[str, Any]) -> list[str]:
    if metrics["baseline"] == "constant":
        return ["With no second bid, no reserve earns nothing, so the constant is the baseline."]
    lift = metrics["lift_over_constant"]
    is_known_only_within_bounds = len(set(metrics.get("revenue_constant_bounds", ()))) > 1
    if lift is None or is_known_only_within_bounds:
        return []
    ends = metrics["lift_over_constant_ci"]
    return [f"Against the best constant reserve that is {change(lift)} ({interval(ends)})."]


def _sentences_on_hidden_bids(metrics: Mapping[str, Any]) -> list[str]:
    share = metrics.get("below_logged_floor")
    if not share:
        return []
    sentences = [f"In {share:.1%} of auctions the new reserve is below the logged floor, where bids are unknown."]
    if metrics["lift_over_logged"] is not None:
        low, high = metrics["lift_over_logged_bounds"]
        sentences.append(f"So the change from the logged floors lies between {change(low)} and {change(high)}.")
    if metrics.get("revenue_estimate"):
        sentences.append(f"The demand model puts the revenue at {amount(metrics['revenue_estimate'])}.")
    return sentences


def summary(metrics: Mapping[str, Any]) -> Table:
    """A table of the model beside its baselines: revenue, its share of the oracle's, and the fill rate."""
    rows = []
    revenues = []
    for suffix, name in _row_names(metrics).items():
        revenue = metrics.get(f"revenue{suffix}")
        if revenue is not None:
            rows.append([name, *_summary_cells(metrics, suffix)])
            revenues.append(revenue)
    largest = max(revenues) or 1.0
    bars = [revenue / largest for revenue in revenues]
    return Table(_summary_header(metrics), rows, bars)


def mismatch(metrics: Mapping[str, Any]) -> Table:
    """What was paid, beside what the model of the auction says was paid."""
    figures = metrics["unreconciled"]
    revenues = {"As paid": figures["paid"], "Replayed at the logged reserve": figures["replayed"]}
    largest = max(revenues.values()) or 1.0
    rows = [[name, amount(revenue)] for name, revenue in revenues.items()]
    return Table(["", "Revenue per auction"], rows, [revenue / largest for revenue in revenues.values()])


def _row_names(metrics: Mapping[str, Any]) -> dict[str, str]:
    """The name of each row that a summary may have, under the ending of that row's metrics."""
    has_hidden_bids = "below_logged_floor" in metrics
    return {
        "": "This model",
        "_logged": "As paid" if "logged_is_paid" in metrics else "Logged floors",
        "_own_value": "The seller's own value",
        "_no_reserve": "No reserve",
        "_constant": "Best constant",
        "_one_shot": "One-shot rule",
        "_oracle": "Oracle (on the visible bids)" if has_hidden_bids else "Oracle (knows the bids)",
    }


def _summary_header(metrics: Mapping[str, Any]) -> list[str]:
    revenue_title = "Payoff per auction" if metrics.get("seller_value") else "Revenue per auction"
    if "rests_on_response_model" in metrics:
        revenue_title += " (assumed response)"
    if metrics["revenue_oracle"]:
        return ["", revenue_title, "Of oracle", "Fill rate"]
    return ["", revenue_title, "Fill rate"]


def _summary_cells(metrics: Mapping[str, Any], suffix: str) -> list[str]:
    """The figures of one row. A revenue that is known only within bounds is shown as a range."""
    bounds = metrics.get(f"revenue{suffix}_bounds") or [metrics[f"revenue{suffix}"]]
    distinct_ends = list(dict.fromkeys(bounds))
    cells = [" to ".join(amount(end) for end in distinct_ends)]

    oracle = metrics["revenue_oracle"]
    if oracle:
        cells.append(" to ".join(f"{end / oracle:.1%}" for end in distinct_ends))

    fill_rate = metrics.get(f"fill_rate{suffix}")
    if fill_rate is None:
        cells.append("")
    elif len(distinct_ends) > 1:
        cells.append(f"at least {fill_rate:.1%}")
    else:
        cells.append(f"{fill_rate:.1%}")
    return cells


def about(log: Log) -> dict[str, str]:
    """Facts that tell which log a report is of: its file, its size, and its first and last times."""
    facts = {
        "Data": log.spec.path or "drawn from a simulated market",
        "Auctions": f"{len(log):,} in the log",
    }
    if log.spec.time:
        ends = pl.Series(log.time_span())
        is_date = is_calendar(ends)
        facts["Dates"] = " to ".join(moment(time, is_date) for time in ends)
    return facts
