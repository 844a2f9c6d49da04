"""What every method of learning reserves does."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

from reserve_torch._core.devices import HOST
from reserve_torch._core.findings import Section
from reserve_torch._core.options import Options
from reserve_torch.data.log import Log
from reserve_torch.evaluation.assessment import Assessment
from reserve_torch.evaluation.rival import with_constants
from reserve_torch.evaluation.scorer import Scorer
from reserve_torch.features.encoder import Encoder
from reserve_torch.features.loader import EncodedLog
from reserve_torch.methods.problem import FitProblem, SelectionResult
from reserve_torch.methods.settings import Settings
from reserve_torch.models import ReserveModel
from reserve_torch.policy import Policy
from reserve_torch.training.split import logged_prices

METHODS: dict[str, "Method"] = {}

_FEWEST_AUCTIONS_FOR_A_GPU = 50_000
_MOST_REFITTED_AUCTIONS = 1_000_000
"""Beyond this, the validation auctions add too little to be worth a second fit."""


class Method:
    """One way from a log to a policy, with the way to score that policy and to report on it.

    A subclass with a `name` registers itself. The least that it needs is an entry in `solvers`, by which users ask for
    it, and `fit`. The other members have defaults, which suit a model that is scored by replaying the logged bids.

    A run calls `check`, `fit`, `conclude` and `sections` in turn. A saved policy does not name its
    method: each method is asked, in `made`, whether the policy is its own.
    """

    name: ClassVar[str]
    solvers: ClassVar[Mapping[str, type[Options]]] = {}
    """The values of `solver=` that the method brings, each with the class of its settings."""
    learns_in_order: ClassVar[bool] = False
    """Whether it must see the auctions in the order of the log, so that they may not be shuffled."""
    goes_on_from_weights: ClassVar[bool] = False
    """Whether `fit` starts from the model of `problem.earlier`. If not, `init` gives it the columns and settings."""
    has_model_for_each_group: ClassVar[bool] = False
    """Whether it uses `data.group`."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            METHODS[cls.name] = cls()

    # Which method it is.

    def applies_to(self, settings: Settings) -> bool:
        """Whether these settings ask for this method."""
        return settings.solver.name in self.solvers

    def made(self, policy: Policy) -> bool:
        """Whether a policy is this method's to score. If none says so, it is scored by replay."""
        return False

    def choices_of(self, policy: Policy) -> dict[str, Any]:
        """The `model` and `solver` that lead to such a policy, for `init` from a run that did not store its own."""
        return {"solver": next(iter(self.solvers))} if self.solvers else {}

    # Before the log is read.

    def check(self, settings: Settings) -> None:
        """Raise an `InputError` for settings that cannot work, and `warn_unused` of keys that are passed over."""

    def follows_price_level(self, settings: Settings) -> bool:
        """Whether the method wants the prices of a timed log deflated to one level."""
        return True

    def fewest_auctions_for_a_gpu(self, settings: Settings) -> float:
        """The size of log from which `accelerator=auto` takes a GPU. A smaller one cannot repay the start of CUDA."""
        return _FEWEST_AUCTIONS_FOR_A_GPU

    def tunable(self, settings: Settings) -> set[str]:
        """What `tune` may search: the settings of the "model", "loss" and "solver", and auto's "candidates"."""
        return {"solver"}

    # Learning.

    def prepare_for_trials(self, problem: FitProblem) -> FitProblem:
        """The problem, with any work done that all the trials of a search can share."""
        return problem

    def fit(self, problem: FitProblem) -> SelectionResult:
        """Learn from the training auctions, and make every choice on the validation auctions."""
        raise NotImplementedError

    def conclude(self, result: SelectionResult, known: Log, test: Log) -> tuple[Policy, Assessment]:
        """The policy to serve, and its figures on `test`; or where that is empty, on the validation auctions.

        Args:
            result: What `fit` returned.
            known: The training and validation auctions, from which the chosen model may now learn.
            test: Auctions that nothing has seen.
        """
        problem = result.problem
        chosen = result.candidate
        known_auctions = EncodedLog(known, problem.train.encode)
        model = chosen.model
        is_worth_refitting = chosen.is_exact or chosen.is_half_trained or len(known) <= _MOST_REFITTED_AUCTIONS
        if problem.settings.trainer.refit and chosen.refit is not None and is_worth_refitting:
            model = problem.refitted(chosen, known_auctions)
        policy = _with_rivals(policy_of(result, model, chosen.keeps_floors), result, known_auctions)

        scored = policy
        if not len(test):
            # Validation figures must come from the model as it was before it learnt from those auctions.
            unrefitted = policy_of(result, chosen.model, chosen.keeps_floors, problem.encoder)
            scored = _with_rivals(unrefitted, result, problem.train)
        scored.to(problem.context.device)
        assessment = self.scorer(scored).assess(test if len(test) else problem.validation_log)
        scored.to(HOST)
        assessment.metrics |= chosen.facts
        return policy, assessment

    # Scoring and reporting.

    def scorer(self, policy: Policy) -> Scorer:
        """What `evaluate` and `export` score the method's policies with."""
        return Scorer(policy)

    def sections(self, assessment: Assessment) -> list[Section]:
        """What the method adds to the report."""
        return []


def policy_of(
    result: SelectionResult,
    model: ReserveModel,
    keeps_floors: bool = False,
    encoder: Encoder | None = None,
) -> Policy:
    """A policy that serves a copy of `model`, with the columns, bounds and baseline of the run."""
    problem = result.problem
    return Policy(
        model=copy.deepcopy(model).cpu(),
        encoder=encoder or problem.encoder.for_serving(),
        spec=problem.train.log.spec,
        mechanism=problem.mechanism,
        bounds=problem.settings.bounds,
        constant=result.constant or 0.0,
        keeps_floors=keeps_floors,
    )


def _with_rivals(policy: Policy, result: SelectionResult, learnt_from: EncodedLog) -> Policy:
    """The policy with the constants that it is measured against, which learn from the same auctions as it did."""
    if result.constant is not None:
        return policy
    problem = result.problem
    return with_constants(policy, problem.on_device(logged_prices(learnt_from, problem.encoder, problem.mechanism)))
