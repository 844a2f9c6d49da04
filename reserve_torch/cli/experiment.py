"""`reserve-torch experiment`."""

from pathlib import Path
from typing import Any

from pydantic import Field, PositiveInt

from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.data.spec import TRAINING_KEYS, DataSpec
from reserve_torch.errors import InputError
from reserve_torch.evaluation.report import wording
from reserve_torch.findings import Table
from reserve_torch.keys import idle, was_given
from reserve_torch.live.floors import FloorExperiment
from reserve_torch.live.folder import Folder, Serving, read_base
from reserve_torch.live.page import findings_of
from reserve_torch.messages import collect_notes, note, track, warn
from reserve_torch.options import Options
from reserve_torch.policy import holds_run
from reserve_torch.simulation import Publisher
from reserve_torch.simulation.publishers import Site

PAUSED_STATUS = 3
_LIMITS = ("min_reserve", "max_reserve", "max_step", "min_auctions", "aa")
_SERVING = ("segment", "fields", "format", "max_rules", "currency", "price_scale")
_SHOWN = 10


class StepSettings(Options):
    start: float | dict[str, float] | None = None
    control: float | None = Field(default=None, ge=0, lt=1)
    skip_rate: int = Field(default=0, ge=0, le=100)
    resume: bool = False
    demo: PositiveInt | None = None


def run(job: Job) -> None:
    settings = StepSettings.parse(job.pick(*StepSettings.model_fields))
    with Folder.locked(job.out), collect_notes() as notes:
        folder = _open(job, settings)
        experiment, before = folder.experiment, folder.experiment.floors
        spec, columns = _log_keys(job, folder)
        outcome = folder.observe(spec, columns) if spec.path is not None else {}
        if settings.demo:
            _simulate(experiment, settings.demo)
        (served,) = folder.write()
        findings = findings_of(experiment)
        source = spec.path or ("a simulated publisher" if settings.demo else "none in this step")
        findings.notes, findings.about = notes, {"Data": source, "Serving": experiment.version()}
        job.publish(findings)
        job.tidy()

    if floors := experiment.floors:
        rows = [
            [name, outcome.get(name, ""), wording.amount(before[name]) if name in before else "", wording.amount(floor)]
            for name, floor in list(floors.items())[: _SHOWN if experiment.settings.features else 4 * _SHOWN]
        ]
        console.show_table(Table([f"Segment, of {len(floors):,}", "", "Was", "Floor"], rows))
    if findings.summary.rows:
        console.show_findings(findings, job.out)
    console.say(f"Serve {served}." + " Give each arm to a random part of its segment." * (served.suffix == ".csv"))
    if experiment.is_paused:
        console.say(
            "Paused: the floors lost money, so that file holds the control's. To go on, set resume=true.", "bold red"
        )
        raise SystemExit(PAUSED_STATUS)


def _open(job: Job, settings: StepSettings) -> Folder:
    state, changes = job.out / "state.json", {key: job.config[key] for key in _LIMITS if was_given(key)}
    if not state.exists() and holds_run(job.out):
        raise InputError(f"{job.out} holds a trained run, which an experiment would replace. Choose another out=.")
    experiment = FloorExperiment.load(state) if state.exists() else None
    serving = _serving(job, settings, experiment)
    if was_given("control") or was_given("skip_rate"):
        changes["control"] = min(settings.skip_rate / 100, 0.99) if settings.control is None else settings.control
        if settings.control is not None:
            idle("skip_rate", why="control is given too")
        if serving.fields and abs(100 * changes["control"] - round(100 * changes["control"])) > 1e-9:
            raise InputError(f"control={settings.control} must be a whole percentage, as a served file has no finer.")
    if experiment is None:
        experiment = _begin(job, settings, serving, changes)
    else:
        experiment.configure(**changes)
        _add_starts(experiment, settings.start)
    if settings.resume and not experiment.is_paused:
        idle("resume", why="the experiment is not paused")
    elif settings.resume:
        experiment.resume()
    # A program written before there was a pause gave skip_rate, and does not expect its exit status.
    may_pause = experiment.settings.features or was_given("control") or experiment.remembered.get("may_pause")
    experiment.remembered |= serving.model_dump(mode="json") | {"may_pause": bool(may_pause)}
    if not serving.fields:
        idle("format", "max_rules", "currency", "price_scale", "base", why="without fields, no file is served")
    elif serving.format == "ad_manager":
        idle("currency", "base", why="Ad Manager's own currency and pricing rules apply")
    elif serving.base is None and not (job.out / "served").exists():
        outside = "the control arm" if experiment.settings.features else "whatever is outside these segments"
        note(
            f"floors.json replaces all the floors that you serve now, and gives {outside} none. To keep yours "
            "there, set base=FILE."
        )
    return Folder(job.out, experiment, serving)


def _serving(job: Job, settings: StepSettings, experiment: FloorExperiment | None) -> Serving:
    remembered = {} if experiment is None else experiment.remembered
    values = {key: value for key, value in remembered.items() if key in Serving.model_fields}
    values |= {key: job.config[key] for key in _SERVING if was_given(key)}
    if was_given("report"):
        values["report"] = job.config["report"] or {}
    if was_given("base"):
        values["base"] = job.config["base"] and read_base(Path(str(job.config["base"])).expanduser())
    if settings.demo and experiment is None:
        values["fields"] = Site.features
        idle("fields", "segment", "data", why="the demo has its own segments and traffic")
    serving = Serving.parse(values)
    features = experiment and experiment.settings.features
    if features and serving.fields and serving.fields != features:
        raise InputError(
            f"This experiment's segments are {list(features)}. For other fields, begin one in another out=."
        )
    return serving


def _begin(job: Job, settings: StepSettings, serving: Serving, changes: dict[str, Any]) -> FloorExperiment:
    start = settings.start or (0.3 if settings.demo else {})
    if not start and job.config["data"]["path"] is None:
        raise InputError(
            f"{job.out / 'state.json'} does not exist. To begin, give a first floor and what makes a segment: "
            "start=0.3 'fields=[adUnitCode]'. Or try demo=14."
        )
    is_pooled = settings.demo or not isinstance(start, dict)
    return FloorExperiment(start, features=serving.fields or [serving.segment] if is_pooled else None, **changes)


def _add_starts(experiment: FloorExperiment, start: float | dict[str, float] | None) -> None:
    if experiment.settings.features or not isinstance(start, dict):
        idle("start", why="the experiment is under way")
        return
    for segment, floor in start.items():
        if segment in experiment.floors:
            note(f"{segment!r} is under way, so its start is ignored.")
        else:
            experiment.add(segment, floor)


def _log_keys(job: Job, folder: Folder) -> tuple[DataSpec, tuple[str, ...]]:
    """How to read the day's file, and its columns that name the segment. Both are remembered for the next."""
    serving, features = folder.serving, folder.experiment.settings.features
    unused = (*TRAINING_KEYS, "known", "rule", "propensity", "second_bid", "quality", "text", "seller_value", "sold")
    idle(*(f"data.{key}" for key in unused), why="an experiment reads its segments, floors and winning bids alone")
    plain = DataSpec(top_bid="bid", floor="floor")
    spec = DataSpec.parse(serving.data) if serving.data else plain
    is_other_kind = was_given("data.events") or job.config["data"]["events"] or was_given("data.top_bid")
    spec = job.data_for(plain if is_other_kind and bool(job.config["data"]["events"]) != bool(spec.events) else spec)
    if spec.bid and not spec.auction_id:
        spec = spec.replace(top_bid=spec.bid, bid=None)
    is_named = serving.segment != "segment" or not (spec.events or serving.format == "ad_manager")
    columns = features or ((serving.segment,) if is_named or not serving.fields else serving.fields)
    spec = spec.replace(features=columns, categorical=columns)
    if spec.path is not None:
        folder.serving = serving.replace(data=spec.columns_only().model_dump(mode="json", exclude_defaults=True))
    elif was_given("data"):
        folder.serving = serving.replace(data=spec.model_dump(mode="json", exclude_defaults=True))
    return spec, columns


def _simulate(experiment: FloorExperiment, days: int) -> None:
    if not experiment.remembered.setdefault(
        "is_demo", len(experiment.rounds) == 1 and experiment.settings.features == Site.features
    ):
        raise InputError("demo would mix simulated traffic into this experiment. Choose another out=.")
    warn("The traffic is that of a simulated publisher, and says nothing of your bidders.")
    site = Publisher().open(seed=len(experiment.rounds))
    for _ in track(range(days), "Days", days):
        served = experiment.assign(site.requests())
        experiment.observe(served.with_columns(bid=site.bids(served["floor"].to_numpy())))
