"""A whole training run: read, split, choose, refit, and score."""

import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from reserve_torch.data.io.sources import Frame
from reserve_torch.data.loader import Rows
from reserve_torch.data.log import MIN_AUCTIONS, Log
from reserve_torch.data.reader import read_log
from reserve_torch.data.sketch import Sketch
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError, suggest
from reserve_torch.evaluation.assessment import Assessment, all_doubts, assess
from reserve_torch.evaluation.report import sections
from reserve_torch.findings import Doubt, Findings
from reserve_torch.fitting.choice import SelectionResult, check_settings, choose_model, make_problem
from reserve_torch.fitting.exact import bidder_reserves
from reserve_torch.fitting.idle import warn_of_idle_keys
from reserve_torch.fitting.online import prequential_run
from reserve_torch.keys import flatten, given, was_given
from reserve_torch.mechanisms import build_mechanism
from reserve_torch.messages import collect_notes
from reserve_torch.messages import log as logger
from reserve_torch.models import CurveModel
from reserve_torch.models.constant import Constant
from reserve_torch.policy import Policy, Provenance
from reserve_torch.training.context import RunContext
from reserve_torch.training.loop import join_processes
from reserve_torch.training.settings import Settings, name_of

# Beyond this, the validation auctions add too little to be worth a second fit.
_REFIT_AUCTIONS = 1_000_000
_CHOSEN_HERE = Doubt(
    "These auctions also chose the model, so the figures lean high. Hold some out with data.test, or test in Python.",
    flatters=True,
)


@dataclass
class Run:
    policy: Policy
    assessment: Assessment
    context: RunContext

    def findings(self) -> Findings:
        """Everything for the report, pictures included."""
        findings = self.assessment.findings()
        findings.sections += sections.training(self.policy.metrics, self.context.history)
        return findings


def fit(frame: Frame | str | Path, **keys: Any) -> Policy:
    """Learn a policy from a pandas or Polars frame, a dict of columns, or a path.

    The keys are those of `reserve-torch train`, with the `data.*` ones unprefixed. `model`, `loss`, `solver`
    and `auction` take a name, or a dict such as `{"name": "mlp", "lr": 0.01}`. Here `test` is 0 unless given, so
    every auction is learnt from, and `policy.metrics` holds validation figures.

    >>> log = {"slot": ["home", "video"] * 100, "bid": [1.0, 4.0] * 100}
    >>> fit(log, top_bid="bid", features=["slot"], model="segments").predict({"slot": ["video", "home"]})
    array([4., 1.])
    """
    known = [*DataSpec.model_fields, *Settings.model_fields]
    typed = flatten({f"data.{key}" if key in DataSpec.model_fields else key: value for key, value in keys.items()}, 1)
    typed |= flatten({key: value for key, value in keys.items() if key in Settings.model_fields})
    for key in keys.keys() - (set(known) - {"data", "path"}):
        raise InputError(f"Unknown key {key}. {suggest(key, known)}")
    data = {"test": 0.0} | {key: keys.pop(key) for key in list(keys) if key in DataSpec.model_fields}
    if isinstance(frame, str | Path):
        data["path"], frame = str(frame), None
    settings = Settings.parse(keys | {"data": DataSpec.parse(data)})
    check_settings(settings)
    join_processes(settings.trainer, may_launch=False)
    with collect_notes(), given(typed):
        warn_of_idle_keys(settings)
        return train(read_for(settings, frame), settings, RunContext(settings.trainer, settings.seed)).policy


def read_for(settings: Settings, frame: Frame | None = None, scratch: Path | None = None) -> Log:
    mechanism = build_mechanism(settings.auction)
    seed = None if name_of(settings.solver) == "online" else settings.seed
    spec = settings.data
    if spec.events and spec.floor and mechanism.name == "first_price":
        # Prebid's events say which bids it accepted, which no replay of one floor can tell.
        spec = spec.replace(paid=spec.paid or "paid")
    log = read_log(
        spec,
        frame,
        personal=mechanism.personal,
        keep_bids=mechanism.needs_bids,
        seed=seed,
        scratch=scratch,
    )
    if len(log) < MIN_AUCTIONS:
        source = settings.data.path or "The frame"
        raise InputError(f"{source} has too few auctions: {len(log)}, where training needs at least {MIN_AUCTIONS}.")
    return log


def train(log: Log, settings: Settings, context: RunContext) -> Run:
    """The test auctions are cut off first, and nothing but the final scoring sees them."""
    known, test = log.split(settings.data.test)
    training, validation = known.split(settings.data.validation)
    order = "the latest" if log.spec.time else "the last" if name_of(settings.solver) == "online" else "a random set"
    held_out = f", and {len(test):,} ({order}) to test on" if len(test) else ""
    logger.info(f"{len(log):,} auctions: {len(training):,} to train on, {len(validation):,} to choose on{held_out}.")
    if name_of(settings.solver) == "online":
        run = prequential_run(training, validation, settings, context)
        assessment = run.assess(validation)
        revenues = {"online": assessment.metrics["revenue"]}
        assessment = run.assess(test) if len(test) else assessment
        policy, label = replace(run.learner.policy, constant=run.constant), "online"
    else:
        choice = choose_model(make_problem(training, validation, settings, context))
        policy, assessment = _finish(choice, known, test if len(test) else validation, is_test=bool(len(test)))
        revenues, label = choice.revenues, choice.candidate.label
    assessment.metrics |= {
        "split": "test" if len(test) else "validation",
        "model": label,
        "validation_revenue": revenues[label],
        "candidates": revenues,
        "min_fill_rate": settings.min_fill_rate,
    }
    chose_auction = was_given("auction") or name_of(settings.auction) != "second_price"
    policy.provenance = Provenance(seen=Sketch.of(known, test), chose_auction=chose_auction, currency=log.currency)
    assessment.decide([*all_doubts(policy, log), *([] if len(test) else [_CHOSEN_HERE])])
    policy.metrics = assessment.metrics
    return Run(policy, assessment, context)


def _finish(choice: SelectionResult, known: Log, scored: Log, is_test: bool) -> tuple[Policy, Assessment]:
    problem, settings = choice.problem, choice.problem.settings
    everything = Rows(known, problem.train.encode)
    learnt = everything if is_test else problem.train
    constant = (
        problem.mechanism.best_constant(learnt.prices, **problem.limits) if choice.constant is None else choice.constant
    )

    def policy_of(model: Any, keeps_floors: bool = False) -> Policy:
        parts = (problem.encoder, known.spec, problem.mechanism, settings.bounds, constant)
        return Policy(copy.deepcopy(model), *parts, keeps_floors=keeps_floors)

    is_worthwhile = len(known) <= _REFIT_AUCTIONS or choice.candidate.is_exact
    refits = settings.trainer.refit and choice.candidate.refit is not None and is_worthwhile
    model, keeps_floors = choice.candidate.model, choice.candidate.keeps_floors
    policy = policy_of(problem.refitted(choice.candidate, everything) if refits else model, keeps_floors)
    # Validation figures must come from the model as it was before it learnt from those auctions.
    assessment = assess(policy if is_test else policy_of(model, keeps_floors), scored)
    if assessment.metrics.get("below_logged_floor") and problem.validation.floor is None:
        completed = problem.train.encode(assessment.replay.auctions)
        revenue = problem.mechanism.settle(assessment.replay.reserve, completed).revenue
        assessment.metrics["revenue_estimate"] = completed.weighted_mean(revenue)
    if "demand" in choice.rivals and not isinstance(policy.model, CurveModel):
        assessment.curves = policy_of(choice.rivals["demand"].model)
    if problem.mechanism.personal:
        least = Constant.Settings().min_auctions
        for method, label in (("lazy", "lazy-optimal"), ("monopoly", "monopoly")):
            assessment.rivals[label] = policy_of(bidder_reserves(problem, learnt.prices, method, least))
    return policy, assessment
