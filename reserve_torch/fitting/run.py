"""A whole training run: read the log, pick the method, fit, and score."""

from dataclasses import dataclass, replace
from pathlib import Path

from reserve_torch._core.findings import Doubt, Findings
from reserve_torch._core.messages import log as logger
from reserve_torch._core.messages import note
from reserve_torch.data.io.sources import Frame
from reserve_torch.data.log import Log
from reserve_torch.data.sketch import Sketch
from reserve_torch.data.strays import without_strays
from reserve_torch.evaluation.assessment import Assessment
from reserve_torch.evaluation.new_values import add_lift_for_new_values
from reserve_torch.evaluation.twins import doubts_about_twins
from reserve_torch.evaluation.verdict import decide_replay
from reserve_torch.fitting.earlier import choices_to_store, compare, doubts_about_overlap, inherited
from reserve_torch.methods.base import Method
from reserve_torch.methods.problem import FitProblem
from reserve_torch.methods.randomised_floors.posted_prices import mechanism_shown_by
from reserve_torch.methods.registry import method_for
from reserve_torch.methods.settings import Settings
from reserve_torch.policy import Policy
from reserve_torch.report.findings import findings_of
from reserve_torch.report.training import training_section
from reserve_torch.training.context import RunContext
from reserve_torch.training.split import EncodedSplit, provenance_of, read_training_log

_CHOSEN_HERE = Doubt(
    "These auctions also chose the model, so the figures lean high. Hold some out with data.test, or test in Python.",
    only_overstates_gain=True,
)


@dataclass
class Run:
    """A finished run."""

    policy: Policy
    assessment: Assessment
    method: Method
    context: RunContext

    def findings(self) -> Findings:
        """Everything for the report, pictures included."""
        findings = findings_of(self.assessment, self.method.sections(self.assessment))
        findings.sections.append(training_section(self.policy.metrics, self.context.history))
        return findings


def read_for(
    settings: Settings, frame: Frame | None = None, scratch: Path | None = None, earlier: Policy | None = None
) -> Log:
    """Read the run's log, from `frame` or else from `data.path`, in the order that its method needs."""
    seed = None if method_for(settings).learns_in_order else settings.seed
    return read_training_log(settings.data, settings.mechanism, frame, seed, scratch, earlier)


def context_for(log: Log, settings: Settings) -> RunContext:
    """The context of a new run on this log, with the device on which that run is quickest."""
    repays_a_gpu = len(log) >= method_for(settings).fewest_auctions_for_a_gpu(settings)
    return RunContext(settings.trainer, settings.seed, settings.trainer.device(repays_a_gpu))


def make_problem(
    train: Log, validation: Log, settings: Settings, context: RunContext, earlier: Policy | None = None
) -> FitProblem:
    """Encode a split log for its method. The problem's settings have the kind of auction that the log shows."""
    settings = replace(settings, mechanism=mechanism_shown_by(train.join(validation), settings))
    follows_level = method_for(settings).follows_price_level(settings)
    split = EncodedSplit.fit(train, validation, settings.mechanism, follows_level, earlier)
    return FitProblem(settings, split.encoder, split.train, split.validation, validation, context, earlier=earlier)


def train(log: Log, settings: Settings, context: RunContext, earlier: Policy | None = None) -> Run:
    """Learn a policy and give it a verdict. The test auctions are cut off first, and seen only at the end.

    With an `earlier` policy, the run goes on from that one, and is compared with it.
    """
    known, test = log.split(settings.data.test)
    tamed = without_strays(known)
    training, validation = tamed.split(settings.data.validation)
    _announce_split(training, validation, test, method_for(settings))

    problem = make_problem(training, validation, settings, context, earlier)
    method = method_for(problem.settings)
    if earlier is not None and not method.goes_on_from_weights:
        note("This kind of run takes the earlier one's columns and settings, and learns anew from this log alone.")
    result = method.fit(problem)
    policy, assessment = method.conclude(result, tamed, test)

    assessment.metrics |= {
        "split": "test" if len(test) else "validation",
        "model": result.candidate.label,
        "validation_revenue": result.revenue,
        "candidates": result.revenues,
        "min_fill_rate": settings.min_fill_rate,
    }
    policy.provenance = provenance_of(log, settings.mechanism, settings.bounds).replace(
        seen=Sketch.of(known, test), choices=choices_to_store(settings)
    )
    scored = test if len(test) else validation
    scorer = method.scorer(policy)
    doubts = scorer.doubts(log)
    if not len(test):
        doubts.append(_CHOSEN_HERE)
    if earlier is not None:
        policy.provenance = inherited(policy.provenance, earlier)
        doubts += doubts_about_overlap(earlier, scored)
    if decide_replay(assessment.metrics, doubts)["verdict"] == "gain":
        doubts += doubts_about_twins(policy, known, test)
    doubts = assessment.decide(doubts, policy.provenance.chose_auction)
    if earlier is not None:
        compare(assessment, earlier, scored, doubts)
    add_lift_for_new_values(assessment, scorer, known, test)
    policy.metrics = assessment.metrics
    return Run(policy, assessment, method, context)


def _announce_split(training: Log, validation: Log, test: Log, method: Method) -> None:
    if training.spec.time and training.spec.split_by:
        which = "those of the newest units"
    elif training.spec.time:
        which = "the latest"
    elif method.learns_in_order:
        which = "the last"
    else:
        which = "a random set"
    held_out = f", and {len(test):,} ({which}) to test on" if len(test) else ""
    auctions = len(training) + len(validation) + len(test)
    logger.info(f"{auctions:,} auctions: {len(training):,} to train on, {len(validation):,} to choose on{held_out}.")
