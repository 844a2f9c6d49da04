"""`reserve-torch plan`: how many rounds to sample before setting a GSP reserve (Rong et al. 2017)."""

import numpy as np

from reserve_torch._core.findings import Picture
from reserve_torch._core.output import new_files
from reserve_torch._core.storage import stamp, write_bytes, write_json
from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.errors import InputError
from reserve_torch.report.charts import Chart
from reserve_torch.solvers.sampling import SamplingPlan

_PLAN_VERSION = 1
_PLOTTED_POINTS = 300


def run(job: Job) -> None:
    """Write the best number of rounds and its guarantee to `out`, and a plot of the guarantee beside it."""
    plan = SamplingPlan.parse(job.pick(*SamplingPlan.model_fields))
    out = job.out
    plot = out.with_suffix(".png")
    if plot == out:
        raise InputError(f"out={out} names the JSON file. The plot goes beside it, as .png.")

    best_rounds = plan.best_rounds()
    bound = float(plan.bound(best_rounds))
    epsilon = float(plan.accuracy(best_rounds))
    bound_without_reserve = 1 - plan.slots / plan.bidders

    result = {
        "sample_rounds": best_rounds,
        "bound": bound,
        "epsilon": epsilon,
        "bound_without_reserve": bound_without_reserve,
    }
    with new_files([out, plot], job.overwrite) as (staged, staged_plot):
        write_json(staged, result | plan.model_dump() | stamp("plan", _PLAN_VERSION))
        write_bytes(staged_plot, _picture(plan, best_rounds, bound, bound_without_reserve).png)
    console.say(
        f"Sample for {best_rounds:,} of {plan.rounds:,} rounds ({best_rounds / plan.rounds:.2%}), then set the "
        f"guarded reserve with model.guard={epsilon:.3g}. In the worst case that earns {bound:.2%} of the optimum, "
        f"against {bound_without_reserve:.2%} with no reserve.\nWrote {out} and {plot}."
    )


def _picture(plan: SamplingPlan, best_rounds: int, bound: float, bound_without_reserve: float) -> Picture:
    rounds = np.geomspace(1, max(2, plan.rounds), _PLOTTED_POINTS).clip(max=plan.rounds)
    chart = Chart("Rounds sampled without a reserve", "Worst-case share of the optimum", percent="y", log_x=True)
    chart.lines(rounds, {"bound": plan.bound(rounds)})
    chart.level(bound_without_reserve, "never a reserve")
    chart.mark(best_rounds, bound, f"best: {best_rounds:,}")
    return chart.picture("The bound against the rounds sampled.")
