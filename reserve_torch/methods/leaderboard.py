"""Comparing candidates on the validation auctions, each held to the run's fill target."""

import copy
import math
from dataclasses import replace

from torch import Tensor

from reserve_torch._core.messages import log, warn
from reserve_torch._core.money import amount
from reserve_torch.methods.problem import Candidate, FitProblem, SelectionResult
from reserve_torch.models import ReserveModel
from reserve_torch.models.constant import Constant
from reserve_torch.stats.bisection import least_passing

LOGGED = "logged floors"
"""The label of the candidate that leaves the seller's floors as they are."""

_BISECTION_STEPS = 12


class Leaderboard:
    """The candidates for one problem, and the validation revenue of each."""

    def __init__(self, problem: FitProblem) -> None:
        self.problem = problem
        self.candidates: dict[str, Candidate] = {}
        self.revenues: dict[str, float] = {}
        self.earnings: dict[str, Tensor] = {}
        """What each candidate earns in each validation auction."""

    def enter(self, candidate: Candidate) -> Candidate:
        """Score a candidate. Returns it as it was scored, which is after meeting any fill target."""
        target = self.problem.settings.min_fill_rate
        if target:
            candidate = _meeting_fill_target(self.problem, candidate, target)
        self.candidates[candidate.label] = candidate
        earnings = self.earnings[candidate.label] = self.problem.outcome(candidate.model).revenue
        self.add_revenue(candidate.label, self.problem.mean(earnings))
        return candidate

    def lead(self, candidate: Candidate, rival: Candidate) -> float:
        """By how many standard errors one entered candidate earns more than another."""
        return self.problem.advantage(self.earnings[candidate.label], self.earnings[rival.label])

    def add_revenue(self, label: str, revenue: float) -> None:
        self.revenues[label] = revenue
        log.info(f"  {label}: validation revenue {amount(revenue)}")

    def result(self, chosen: Candidate) -> SelectionResult:
        return SelectionResult(chosen, self.revenues, self.problem, self.candidates)


def _meeting_fill_target(problem: FitProblem, candidate: Candidate, target: float) -> Candidate:
    """Relax a model just enough to fill `target` on the validation auctions, with one standard error to spare."""

    def relaxed(degree: float) -> ReserveModel:
        model = copy.deepcopy(candidate.model)
        model.relax(degree)
        return model

    highest_fill = problem.fill_rate(Constant(problem.layout))
    if highest_fill < target:
        warn(f"min_fill_rate={target:g} is out of reach: even the lowest allowed reserve fills {highest_fill:.1%}.")
    standard_error = math.sqrt(target * (1 - target) / problem.validation_units)
    aim = min(target + standard_error, highest_fill)

    # Neither result has a refit: that would move the fill rate, with no held-out auctions left to measure it on.
    if problem.fill_rate(candidate.model) >= aim:
        return replace(candidate, refit=None)
    degree = least_passing(lambda degree: problem.fill_rate(relaxed(degree)) >= aim, _BISECTION_STEPS)
    return Candidate(candidate.label, relaxed(degree))
