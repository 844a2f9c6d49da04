"""The lift over the control arm, with an interval that stays valid however often it is read."""

import math
from collections.abc import Sequence
from typing import Any, Self

from reserve_torch.evaluation.verdict import decide
from reserve_torch.findings import Doubt
from reserve_torch.options import Options

# The control auctions at which the interval is narrowest for its data.
_TIGHTEST_AT = 10_000
_FEWEST = 30
_SPLIT_ALARM = 0.001


class ArmTotals(Options):
    """A residual is revenue less what was expected of the segment before the arm was drawn."""

    auctions: float = 0.0
    sales: float = 0.0
    revenue: float = 0.0
    residual: float = 0.0
    squares: float = 0.0
    """Of the residual of each draw of an arm. One draw covers all the ad units of a Prebid auction."""
    crossed: float = 0.0
    """Of each draw's residual times its auctions."""
    sizes: float = 0.0
    """Of the square of each draw's auctions."""
    draws: float = 0.0

    def plus(self, other: "ArmTotals", weight: float = 1.0) -> Self:
        power = {"squares": 2, "crossed": 2, "sizes": 2, "draws": 0}
        return self.replace(**{key: own + getattr(other, key) * weight ** power.get(key, 1) for key, own in self})

    @property
    def scatter(self) -> float:
        """The variance of one auction's residual, allowing for those drawn together."""
        mean = self.residual / self.auctions
        return max(0.0, self.squares - 2 * mean * self.crossed + mean**2 * self.sizes) / self.sizes


class Round(Options):
    """The traffic of one version of the floors."""

    share: float
    """Of the control arm, as configured."""
    is_aa: bool = False
    control: ArmTotals = ArmTotals()
    floored: ArmTotals = ArmTotals()


def boundary(size: float, tightest_at: float, alpha: float = 0.05) -> float:
    """The standard errors of a two-sided confidence sequence, by the normal mixture (Howard et al. 2021, eq. 14).

    >>> round(boundary(1000, 1000), 2)
    3.04
    """
    odds = -2 * math.log(alpha)
    spread = size * (odds + math.log(odds + 1)) / tightest_at
    return math.sqrt((1 + 1 / spread) * (math.log(1 + spread) + odds))


def lift_of(rounds: Sequence[Round], alpha: float = 0.05) -> dict[str, Any]:
    """Each round counts by its traffic in both arms, so that a change of the control's share biases nothing."""
    control, floored = ArmTotals(), ArmTotals()
    for one in rounds:
        if one.share > 0:
            control, floored = control.plus(one.control, 1 / one.share), floored.plus(one.floored, 1 / (1 - one.share))
    metrics: dict[str, Any] = {
        "auctions": round(sum(one.control.auctions + one.floored.auctions for one in rounds)),
        "control_auctions": round(sum(one.control.auctions for one in rounds)),
        "lift": None,
        "lift_ci": None,
    }
    for suffix, arm in (("", floored), ("_control", control)):
        metrics[f"revenue{suffix}"] = arm.revenue / arm.auctions if arm.auctions else None
        metrics[f"fill_rate{suffix}"] = arm.sales / arm.auctions if arm.auctions else None
    if not (control.revenue and floored.auctions):
        return metrics
    base = metrics["revenue_control"]
    metrics["lift"] = metrics["revenue"] / base - 1
    if min(control.draws, floored.draws) >= _FEWEST:
        gain = floored.residual / floored.auctions - control.residual / control.auctions
        # A small arm has mostly missed the rare dear auctions, and looks steadier than it is.
        scatters = (floored.scatter, max(control.scatter, floored.scatter))
        error = math.sqrt(
            sum(s * arm.sizes / arm.auctions**2 for s, arm in zip(scatters, (floored, control), strict=True))
        )
        margin = boundary(control.draws, _TIGHTEST_AT, alpha) * error
        # Each end is over the control's revenue as that end would have it. The interval always holds the plain ratio.
        ends = [end / max(metrics["revenue"] - end, base / 2) for end in (gain - margin, gain + margin)]
        metrics["lift_ci"] = [max(-1.0, min(ends[0], metrics["lift"])), max(ends[1], metrics["lift"])]
    return metrics


def judged(rounds: Sequence[Round], slack: float = 0.0) -> dict[str, Any]:
    """`lift_of`, and the verdict. The control's true share may be `slack` above the configured one."""
    metrics, doubts = lift_of(rounds), list(_broken_split(rounds, slack))
    low, high = metrics["lift_ci"] or (None, None)
    if not doubts and not metrics["control_auctions"] and (metrics["auctions"] or not any(one.share for one in rounds)):
        doubts.append(Doubt("No auction of a control arm has been seen, so there is nothing to compare with."))
    if any(one.is_aa for one in rounds) and low is not None and high is not None and not low <= 0 <= high:
        doubts.append(
            Doubt("Both arms of this A/A run had the same floors, yet they differ. The split or log is faulty.")
        )
    return metrics | decide(low, high, doubts)


def _broken_split(rounds: Sequence[Round], slack: float) -> list[Doubt]:
    """Over all rounds and in each, since a bad day can hide among good ones."""
    for part in (rounds, *([one] for one in rounds)):
        draws = [(one.share, one.control.draws + one.floored.draws) for one in part if one.share > 0]
        total, seen = sum(count for _, count in draws), sum(one.control.draws for one in part if one.share > 0)
        expected, variance = sum(p * count for p, count in draws), sum(p * (1 - p) * count for p, count in draws)
        excess = max(expected - seen, seen - expected - slack * total)
        if total and excess > boundary(total, total, _SPLIT_ALARM) * math.sqrt(variance) + 2:
            reason = (
                f"The control arm has {seen / total:.2%} of {total:,.0f} draws, where {expected / total:.2%} was set. "
                "The split is broken, or the log loses one arm's auctions, such as the unsold ones."
            )
            return [Doubt(reason)]
    return []
