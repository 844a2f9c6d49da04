"""`reserve-torch train`: fit a model to a log, climb a simulated first-price market, or make a paper's table."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import polars as pl

from reserve_torch._core import distributed
from reserve_torch._core.findings import Findings
from reserve_torch._core.keys import warn_unused, was_given
from reserve_torch._core.messages import collect_notes, note
from reserve_torch._core.options import choose
from reserve_torch.cli import console
from reserve_torch.cli.job import Job, fingerprint
from reserve_torch.data.log import Log
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.features.encoder import Encoder
from reserve_torch.fitting.checks import check_settings
from reserve_torch.fitting.earlier import settings_after
from reserve_torch.fitting.run import context_for, read_for, train
from reserve_torch.fitting.settings import RunKeys, essentials, parse_settings
from reserve_torch.mechanisms import FirstPrice
from reserve_torch.methods.settings import Settings
from reserve_torch.models.constant import Constant
from reserve_torch.policy import Policy
from reserve_torch.report import wording
from reserve_torch.simulation import FirstPriceMarket, build_market
from reserve_torch.studies import STUDIES, ascent
from reserve_torch.training.tracking import LoggerSettings, Tracker, tracking
from reserve_torch.training.trainer import join_processes

Work = Callable[[Tracker], tuple[Findings, Policy | None]]

_STAGES_VERSION = 5
"""Ends the name of a checkpoint folder. Raise it when the stages of training change, so that old ones start again."""


def run(job: Job) -> None:
    if job.config.get("init") is not None:
        _run_from_earlier(job)
        return
    settings = settings_of_job(job)
    has_log = settings.data.path is not None or settings.data.floor is not None
    if job.config.get("study"):
        _run_study(job, settings)
    elif settings.mechanism.name == "first_price" and not has_log:
        _run_climb(job, settings)
    else:
        _run_fit(job, settings)


def settings_of_job(job: Job) -> Settings:
    data = DataSpec.parse(job.config["data"], "data")
    return parse_settings(job.pick(*RunKeys.model_fields), data)


def with_market(job: Job, settings: Settings) -> tuple[Settings, pl.DataFrame | None]:
    """Without `data.path`, a log from the simulated market, and settings that name its columns."""
    if settings.data.path is not None:
        warn_unused("market", why="the log is read from data.path")
        return settings, None
    market = build_market(job.config["market"])
    note(f"No data.path was given, so the log is drawn from the simulated '{market.name}' market.")
    log = market.log(settings.seed)
    return replace(settings, data=job.data_for(DataSpec.parse(market.data_keys))), log


def fit_and_report(
    job: Job, log: Log, settings: Settings, tracker: Tracker, earlier: Policy | None = None
) -> tuple[Findings, Policy]:
    """Train on the log, going on from the checkpoints of an interrupted run if they are of this log and settings."""
    context = replace(context_for(log, settings), on_epoch=tracker.epoch, logger=tracker.logger)
    began_from = [] if earlier is None else [{"init": earlier.metrics, "model": earlier.model.describe()}]
    name = fingerprint(log, essentials(settings), *began_from)
    context.checkpoints = job.results.partial / f"checkpoints-{name}-{_STAGES_VERSION}"
    if not context.checkpoints.exists() and job.results.checkpoints():
        note(f"The interrupted run in {job.out} had other data, settings or stages, so this one starts afresh.")
    result = train(log, settings, context, earlier)
    return replace(result.findings(), about=wording.about(log)), result.policy


def tracked(job: Job, work: Work) -> None:
    """Do the work under the logger, then publish and show what it found."""
    logger: dict[str, Any] = job.config["logger"]
    if job.is_sweep and logger.get("group", "") is None:
        # W&B then shows the jobs of one grid together.
        logger["group"] = job.out.parent.name
    with (
        tracking(LoggerSettings.parse(logger, "logger"), job.out, job.results.staged, job.config) as tracker,
        collect_notes() as notes,
    ):
        findings, policy = work(tracker)
        findings.notes = notes
        if distributed.is_leader():
            tracker.result(findings)
            job.publish(findings, policy)
            tracker.upload(findings, job.out)
    console.show_findings(findings, job.out)


def _run_fit(job: Job, settings: Settings) -> None:
    settings, frame = with_market(job, settings)
    _fit(job, settings, frame, earlier=None)


def _run_from_earlier(job: Job) -> None:
    earlier = job.policy("init")
    if job.config["data"]["path"] is None:
        raise InputError("init goes on from an earlier run on newer data, so it needs data.path.")
    warn_unused("market", "experiment", "study", why="init learns from the log at data.path")
    run_keys = {key: job.config[key] for key in RunKeys.model_fields if was_given(key)}
    # A run from Python may have held nothing out, which is not what the command does.
    data_keys = {"test": job.config["data"]["test"]} | job.given_data_keys()
    _fit(job, settings_after(earlier, run_keys, data_keys), frame=None, earlier=earlier)


def _fit(job: Job, settings: Settings, frame: pl.DataFrame | None, earlier: Policy | None) -> None:
    check_settings(settings)
    warn_unused("ascent", why="it is for auction=first_price without data.path")
    if job.is_sweep and settings.trainer.processes > 1:
        raise InputError("A job of a -m grid runs on one device. To run jobs side by side, see hydra/launcher=joblib.")
    join_processes(settings.trainer)
    with job.folder():
        log = read_for(settings, frame, job.results.scratch, earlier)
        tracked(job, lambda tracker: fit_and_report(job, log, settings, tracker, earlier))


def _run_study(job: Job, settings: Settings) -> None:
    kind, values = choose("study", job.config["study"], STUDIES)
    study = kind.parse(values, "study")
    why = "a paper's table has its own data and models"
    warn_unused("data", "auction", "model", "solver", "market", "ascent", why=why)
    if not study.trains_models:
        warn_unused("loss", "trainer", "min_reserve", "max_reserve", "min_fill_rate", why="this table trains no model")
    with job.folder():
        tracked(job, lambda tracker: (study.run(settings), None))


def _run_climb(job: Job, settings: Settings) -> None:
    climb = ascent.ClimbSettings.parse(job.config["ascent"], "ascent")
    why = "a simulated climb trains no model on a log"
    warn_unused("data", "auction.", "model", "loss", "solver", "trainer", why=why)
    warn_unused("market.auctions", "market.segments", "market.arms", why="they shape a log, and a climb draws none")
    with job.folder():
        tracked(job, lambda tracker: _climb(job, settings, climb, tracker))


def _climb(job: Job, settings: Settings, climb: ascent.ClimbSettings, tracker: Tracker) -> tuple[Findings, Policy]:
    market = build_market(job.config["market"])
    if not isinstance(market, FirstPriceMarket):
        raise InputError(f"market={market.name} is not a first-price market.")
    bounds = settings.bounds
    if bounds.min_reserve or bounds.max_reserve is not None or settings.min_fill_rate:
        raise InputError("A climb in a simulated market takes no min_reserve, max_reserve or min_fill_rate.")

    result = ascent.climb(market, climb, settings.seed)
    median_floors = result.trace.floor.median(1).values.tolist()
    mean_shares = result.share.mean(1).tolist()
    for floor, share in zip(median_floors, mean_shares, strict=True):
        tracker.values({"round/floor": floor, "round/share_of_optimum": share})

    findings = ascent.findings_of(result)
    encoder = Encoder()
    policy = Policy(
        model=Constant(encoder.layout, findings.metrics["floor"]),
        encoder=encoder,
        spec=DataSpec(top_bid="bid", floor="floor", features=()),
        mechanism=FirstPrice(),
        bounds=bounds,
        metrics=findings.metrics,
    )
    return findings, policy
