"""`solver=online`: one pass over the log in order, predicting each auction before learning from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import polars as pl

from reserve_torch._core.findings import Doubt, Section
from reserve_torch._core.messages import note
from reserve_torch.data.log import Log
from reserve_torch.data.schema import FLOOR, SECOND, TOP
from reserve_torch.errors import InputError
from reserve_torch.evaluation.assessment import Assessment
from reserve_torch.evaluation.scorer import Scorer
from reserve_torch.methods.base import Method
from reserve_torch.methods.model_choices import AUTO
from reserve_torch.methods.online.prequential import OnlineAssessment, Prequential
from reserve_torch.methods.online.sections import lift_by_group, lift_over_time
from reserve_torch.methods.online.stepper import OnlineStepper
from reserve_torch.methods.problem import Candidate, FitProblem, SelectionResult
from reserve_torch.methods.replay.hidden_bids import reveal_hidden_bids
from reserve_torch.methods.settings import Settings
from reserve_torch.methods.unused_keys import warn_of_no_training, warn_of_own_steps
from reserve_torch.models.online import Online, OnlineSettings
from reserve_torch.policy import Policy

_SWITCHES_A_LOG = 100
_SHORTEST_SWITCH = 200
_LONGEST_SWITCH = 12_500
"""The auctions between switches of learning rate in the paper. A short log needs them more often."""


@dataclass(kw_only=True)
class _OnlineResult(SelectionResult):
    run: Prequential
    """It stands at the end of the validation auctions, and can go on through the test ones."""
    validation: Assessment


class OnlineLearning(Method):
    """Takes the online learner through the log, and scores each auction before the learner has seen its bids."""

    name = "online"
    solvers = {"online": OnlineSettings}  # noqa: RUF012
    learns_in_order = True
    has_model_for_each_group = True

    def made(self, policy: Policy) -> bool:
        return isinstance(policy.model, Online)

    def check(self, settings: Settings) -> None:
        if settings.model.name not in (AUTO, "linear"):
            raise InputError(f"solver=online fits model=linear, not model={settings.model.name}.")
        if settings.mechanism.name != "second_price":
            raise InputError(f"solver=online is for auction=second_price, not auction={settings.mechanism.name}.")
        if settings.data.seller_value is not None:
            raise InputError("data.seller_value is the worth of one unsold lot, and is not for solver=online.")
        if settings.data.text or settings.data.sold:
            raise InputError("solver=online takes neither data.text nor data.sold.")
        if settings.data.split_by:
            raise InputError("solver=online takes the auctions in order, so it cannot use data.split_by.")
        warn_of_own_steps(settings, "model.link", "trainer.refit")
        warn_of_no_training(settings)

    def fewest_auctions_for_a_gpu(self, settings: Settings) -> float:
        return math.inf

    def follows_price_level(self, settings: Settings) -> bool:
        """The learner has a level of its own."""
        return False

    def fit(self, problem: FitProblem) -> SelectionResult:
        completed, _ = reveal_hidden_bids(problem)
        constant = completed.mechanism.best_constant(completed.train.prices, **completed.limits)
        run = Prequential(_new_learner(problem), constant, _bid_completer(completed))
        run.assess(problem.train.log)
        validation = run.assess(problem.validation_log)
        return _OnlineResult(
            candidate=Candidate(self.name, run.learner.policy.model),
            revenues={self.name: validation.metrics["revenue"]},
            problem=completed,
            constant=constant,
            run=run,
            validation=validation,
        )

    def conclude(self, result: SelectionResult, known: Log, test: Log) -> tuple[Policy, Assessment]:
        assert isinstance(result, _OnlineResult)
        run = result.run
        assessment = run.assess(test) if len(test) else result.validation
        return replace(run.learner.policy, constant=run.constant), assessment

    def scorer(self, policy: Policy) -> Scorer:
        return _LearningScorer(policy)

    def sections(self, assessment: Assessment) -> list[Section]:
        assert isinstance(assessment, OnlineAssessment)
        sections = [lift_over_time(assessment), lift_by_group(assessment)]
        return [section for section in sections if section is not None]


class _LearningScorer(Scorer):
    """Scores a saved learner as it would run: going on learning. An export is scored as it stands, as any other is."""

    def assess(self, log: Log) -> Assessment:
        note("The learner goes on learning through this log, after predicting each auction. The run is not changed.")
        return Prequential(OnlineStepper.resuming(self.policy), self.policy.constant).assess(log)

    def doubts(self, log: Log) -> list[Doubt]:
        doubts = super().doubts(log)
        if log.has_copies:
            reason = "The learner sees each auction's bids before it prices the copies. Remove those from the log."
            doubts.append(Doubt(reason, only_overstates_gain=True))
        return doubts


def _new_learner(problem: FitProblem) -> OnlineStepper:
    settings = problem.settings
    solver: OnlineSettings = settings.solver.settings
    usual_switch = min(_LONGEST_SWITCH, max(_SHORTEST_SWITCH, len(problem.train) // _SWITCHES_A_LOG))
    of_the_run = {
        "switch_every": solver.switch_every or usual_switch,
        "group": settings.data.group,
        "min_fill_rate": settings.min_fill_rate,
    }
    return OnlineStepper(settings.data, settings.bounds, Online.Settings.parse(solver.model_dump() | of_the_run))


def _bid_completer(completed: FitProblem) -> Callable[[pl.DataFrame], pl.DataFrame] | None:
    """Where the log has floors, a function that fills in the bids which they hid, for the learner to learn from."""
    if FLOOR not in completed.train.log.slice(0, 1).collect():
        return None

    def complete(auctions: pl.DataFrame) -> pl.DataFrame:
        batch = completed.train.encode(auctions)
        return auctions.with_columns(pl.Series(TOP, batch.top.numpy()), pl.Series(SECOND, batch.second.numpy()))

    return complete
