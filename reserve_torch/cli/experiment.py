"""`reserve-torch experiment`."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import Field, PositiveInt

from reserve_torch._core.findings import Findings, Table
from reserve_torch._core.keys import warn_unused, was_given
from reserve_torch._core.messages import collect_notes, note, track, warn
from reserve_torch._core.money import amount
from reserve_torch._core.options import Options
from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.cli.site_set_up import cron_line, show_set_up
from reserve_torch.data.spec import TRAINING_KEYS, DataSpec
from reserve_torch.errors import InputError
from reserve_torch.live.crosschecks import steps as crosschecks
from reserve_torch.live.experiment import FloorExperiment
from reserve_torch.live.folder.history import STATE_FILE, History
from reserve_torch.live.folder.page import findings_of
from reserve_torch.live.folder.step import SERVED_FILES, Folder, read_base
from reserve_torch.live.settings import Serving
from reserve_torch.live.site.inbox import set_aside_undone_days
from reserve_torch.policy import holds_run
from reserve_torch.policy.folder import RESULT_FILES
from reserve_torch.simulation import Publisher
from reserve_torch.simulation.publishers import Site

PAUSED_STATUS = 3
_EXPERIMENT_KEYS = (
    "min_reserve",
    "max_reserve",
    "max_step",
    "min_auctions",
    "aa",
    "max_bid",
    "revenue_unit",
    "holdout",
    "audit",
)
_SERVING_KEYS = ("segment", "fields", "format", "max_rules", "currency", "price_scale", "url", "listen", "sample")
_UNUSED_DATA_KEYS = ("known", "rule", "propensity", "second_bid", "quality", "text", "sold")
_SHOWN_IF_POOLED = 10
_SHOWN_IF_ALONE = 40
_DEMO_START = 0.3
_SECONDS_A_DAY = 86_400
_LARGEST_CONTROL = 0.99


class StepSettings(Options):
    start: float | dict[str, float] | None = None
    control: float | None = Field(default=None, ge=0, lt=1)
    skip_rate: int = Field(default=0, ge=0, le=100)
    resume: bool = False
    undo: bool = False
    force: bool = False
    demo: PositiveInt | None = None
    daily_report: str | None = None


def run(job: Job) -> None:
    settings = StepSettings.parse(job.pick(*StepSettings.model_fields))
    with job.results.claimed(), collect_notes() as notes:
        if settings.undo:
            _undo(job, notes)
        else:
            _step(job, settings, notes)


def _step(job: Job, settings: StepSettings, notes: list[str]) -> None:
    folder = _open(job, settings)
    before = folder.experiment.floors
    outcome, source = _take_in(job, settings, folder)
    if settings.demo:
        _simulate(folder.experiment, settings.demo)
        source = source or "a simulated publisher"
    folder.write(limits_ladder=was_given("max_rules"))

    is_hourly = folder.state.serving.url is not None or folder.state.audit is not None
    if is_hourly and not folder.has_changed and (job.out / "report.html").exists():
        # The report keeps the warnings of the last step that had something to take in.
        console.say("Nothing new has come in.")
    else:
        _show_results(folder, _publish(job, folder, notes, source or "none in this step"), before, outcome)
    _show_what_to_serve(folder)


def _take_in(job: Job, settings: StepSettings, folder: Folder) -> tuple[dict[str, str], str | None]:
    """Take in `data.path`, or else the collector's days. Returns what became of each segment, and the source."""
    spec, columns = _log_keys(job, folder)
    serving = folder.state.serving
    if spec.path is not None:
        if serving.is_demo:
            warn("This folder holds a demo, so your traffic is mixed with simulated traffic. Begin in another out=.")
        return folder.observe(spec, columns, settings.force, settings.daily_report), spec.path
    if serving.url is None:
        warn_unused("force", "daily_report", why="there is no data.path")
        return {}, None
    outcome, days = folder.take_collected_days(spec, settings.force)
    return outcome, f"the page's records of {', '.join(days)}" if days else None


def _undo(job: Job, notes: list[str]) -> None:
    others = ["data", "base", "report", *_EXPERIMENT_KEYS, *_SERVING_KEYS, *StepSettings.model_fields.keys() - {"undo"}]
    if given := [key for key in others if was_given(key)]:
        raise InputError(f"undo=true takes back the last step and does nothing else. Give {given[0]} in the next one.")
    history = History(job.out)
    folder = Folder(job.out, FloorExperiment.load(history.latest_state()))
    with suppress(InputError):
        # A damaged state is one reason to undo.
        set_aside_undone_days(folder.state, undone=FloorExperiment.load(job.out / STATE_FILE).state)
    history.restore()
    if folder.state.progress.inbox.set_aside:
        folder.state.save(job.out / STATE_FILE)
    folder.write_site_files()
    folder.write_best_floors()
    note(f"Took back the last step. The folder serves {folder.experiment.version()} again.")
    findings = _publish(job, folder, notes, source="none: the last step was taken back")
    history.pop()
    _show_results(folder, findings, before={}, outcome={})
    _show_what_to_serve(folder)


def _publish(job: Job, folder: Folder, notes: list[str], source: str) -> Findings:
    findings = findings_of(folder.state)
    findings.notes = notes
    findings.about = {"Data": source, "Serving": folder.experiment.version()}
    job.publish(findings, replaces_all=False)
    return findings


def _show_results(folder: Folder, findings: Findings, before: dict[str, float], outcome: dict[str, str]) -> None:
    experiment = folder.experiment
    floors = experiment.floors
    shown = _SHOWN_IF_POOLED if experiment.settings.is_pooled else _SHOWN_IF_ALONE
    rows = []
    for name in list(floors)[:shown]:
        was = amount(before[name]) if name in before else ""
        rows.append([name, outcome.get(name, ""), was, amount(floors[name])])
    if rows:
        console.show_table(Table([f"Segment, of {len(floors):,}", "", "Was", "Floor"], rows))
    if findings.summary.rows:
        console.show_findings(findings, folder.path)


def _show_what_to_serve(folder: Folder) -> None:
    """Print what to do next, and end with the status of a pause if there is one."""
    experiment = folder.experiment
    advice = "" if folder.state.serving.fields else " Give each arm to its share of the segment, drawn at random."
    if folder.state.serving.url is None:
        console.say(f"Serve {folder.served_file}.{advice}")
        if folder.state.slot_at(time.time()) is not None:
            console.say("The audit needs a step every hour, and its file published after each. For cron:")
            console.say_verbatim(cron_line(folder.path))
    elif was_given("url") or was_given("listen"):
        show_set_up(folder.path, folder.state.serving)
    else:
        console.say(f"Published {folder.served_file}, which nginx serves.")
    if experiment.is_paused:
        console.say(
            "Paused: the floors lost money, so that file holds the control's. To go on, set resume=true.", "bold red"
        )
        raise SystemExit(PAUSED_STATUS)


def _open(job: Job, settings: StepSettings) -> Folder:
    """Load the experiment or begin it, and apply the keys that were given."""
    path = job.out / STATE_FILE
    if path.exists():
        folder = Folder(job.out, FloorExperiment.load(path))
        audit = folder.state.audit
        serving = _serving(job, folder.state.serving, is_auditing=audit is not None and not audit.is_finished)
        _check_fields_unchanged(folder.experiment, serving)
        folder.state.serving = serving
        folder.experiment.configure(**_experiment_keys(job, settings, serving))
        _add_starts(folder.experiment, settings.start)
    elif holds_run(job.out):
        raise InputError(f"{job.out} holds a trained run, which an experiment would replace. Choose another out=.")
    else:
        serving = _serving(job, Serving())
        if settings.demo:
            serving = serving.replace(fields=Site.features)
            warn_unused("fields", "segment", "data", why="the demo has its own segments and traffic")
        job.results.refuse_others_files([*RESULT_FILES, *SERVED_FILES])
        folder = Folder(job.out, _begin(job, settings, serving))

    experiment = folder.experiment
    # A program written before there was a pause gave skip_rate, and does not expect its exit status.
    may_pause = experiment.settings.is_pooled or was_given("control") or bool(serving.may_pause)
    folder.state.serving = serving.replace(may_pause=may_pause)
    if settings.resume and not experiment.is_paused:
        warn_unused("resume", why="the experiment is not paused")
    elif settings.resume:
        experiment.resume()
    _advise_on_serving(folder)
    return folder


def _serving(job: Job, remembered: Serving, is_auditing: bool = False) -> Serving:
    values = remembered.model_dump(mode="json")
    values |= {key: job.config[key] for key in _SERVING_KEYS if was_given(key)}
    if was_given("report"):
        values["report"] = job.config["report"] or {}
    if was_given("base"):
        path = job.config["base"]
        values["base"] = read_base(Path(str(path)).expanduser()) if path else None
    if was_given("daily_report") and values["url"] and job.config["data"]["path"] is None:
        # Cron runs the step from another folder.
        pattern = job.config["daily_report"]
        values["daily_report"] = str(Path(str(pattern)).expanduser().absolute()) if pattern else None
    serving = Serving.parse(values)
    if job.config["audit"] if was_given("audit") else is_auditing:
        crosschecks.check_auditable(serving)
    return serving


def _check_fields_unchanged(experiment: FloorExperiment, serving: Serving) -> None:
    features = experiment.settings.features
    if features and serving.fields and serving.fields != features:
        raise InputError(
            f"This experiment's segments are {list(features)}. For other fields, begin one in another out=."
        )


def _experiment_keys(job: Job, settings: StepSettings, serving: Serving) -> dict[str, Any]:
    """The arguments of `FloorExperiment` that were given."""
    keys = {key: job.config[key] for key in _EXPERIMENT_KEYS if was_given(key)}
    if settings.control is not None:
        keys["control"] = settings.control
        warn_unused("skip_rate", why="control is given too")
    elif was_given("control") or was_given("skip_rate"):
        keys["control"] = min(settings.skip_rate / 100, _LARGEST_CONTROL)
    percent = 100 * keys.get("control", 0)
    if serving.fields and abs(percent - round(percent)) > 1e-9:
        raise InputError(f"control={settings.control} must be a whole percentage, as a served file has no finer.")
    return keys


def _begin(job: Job, settings: StepSettings, serving: Serving) -> FloorExperiment:
    start = settings.start or (_DEMO_START if settings.demo else {})
    if not start and job.config["data"]["path"] is None:
        raise InputError(
            f"{job.out / STATE_FILE} does not exist. To begin, give a first floor and what makes a segment: "
            "start=0.3 'fields=[adUnitCode]'. Or try demo=14."
        )
    is_pooled = settings.demo or not isinstance(start, dict)
    features = (serving.fields or [serving.segment]) if is_pooled else None
    return FloorExperiment(start, features=features, **_experiment_keys(job, settings, serving))


def _add_starts(experiment: FloorExperiment, start: float | dict[str, float] | None) -> None:
    if experiment.settings.is_pooled or not isinstance(start, dict):
        warn_unused("start", why="the experiment is under way")
        return
    for segment, floor in start.items():
        if segment in experiment.floors:
            note(f"{segment!r} is under way, so its start is ignored.")
        else:
            experiment.add(segment, floor)


def _advise_on_serving(folder: Folder) -> None:
    serving = folder.state.serving
    if serving.url is None:
        warn_unused("listen", "sample", why="there is no url")
    elif not serving.fields or serving.format != "prebid":
        raise InputError(
            "url writes a script for Prebid.js, so it needs format=prebid and fields, as in 'fields=[adUnitCode]'."
        )
    if not serving.fields:
        warn_unused("format", "max_rules", "currency", "price_scale", "base", why="without fields, no file is served")
    elif serving.format == "ad_manager":
        warn_unused("base", why="Ad Manager's own pricing rules apply")
        if was_given("max_rules") and serving.ladder is not None and serving.ladder.rungs > serving.max_rules:
            note(f"The ladder keeps its {serving.ladder.rungs} pricing rules, which have been entered already.")
    elif serving.base is None and not (folder.path / "served").exists():
        outside = "the control arm" if folder.state.settings.is_pooled else "whatever is outside these segments"
        note(
            f"floors.json replaces all the floors that you serve now, and gives {outside} none. To keep yours "
            "there, set base=FILE."
        )


def _log_keys(job: Job, folder: Folder) -> tuple[DataSpec, tuple[str, ...]]:
    """How to read the day's file, and its columns that name the segment. Both are remembered for the next."""
    unused = [f"data.{key}" for key in (*TRAINING_KEYS, *_UNUSED_DATA_KEYS)]
    warn_unused(*unused, why="an experiment reads its segments, floors and winning bids alone")
    serving = folder.state.serving
    spec = job.data_for(_remembered_spec(job, serving))
    if spec.seller_value is not None and not spec.events and spec.path is not None:
        warn_unused("data.seller_value", why="it goes with Prebid's bidWon events; a table gives data.paid")
        spec = spec.replace(seller_value=None)
    if spec.bid and not spec.auction_id:
        spec = spec.replace(top_bid=spec.bid, bid=None)

    columns = folder.state.settings.features
    if columns is None:
        has_field_columns = serving.segment == "segment" and (spec.events or serving.format == "ad_manager")
        columns = serving.fields if serving.fields and has_field_columns else (serving.segment,)
    spec = spec.replace(features=columns, categorical=columns)
    if spec.path is not None or was_given("data"):
        kept = spec if spec.path is None else spec.columns_only()
        folder.state.serving = serving.replace(data=kept.model_dump(mode="json", exclude_defaults=True))
    return spec, columns


def _remembered_spec(job: Job, serving: Serving) -> DataSpec:
    """The keys of the last log, unless this one is a table where that was events, or the other way round."""
    plain = DataSpec(top_bid="bid", floor="floor")
    remembered = DataSpec.parse(serving.data) if serving.data else plain
    is_events = bool(job.config["data"]["events"])
    names_its_kind = is_events or was_given("data.events") or was_given("data.top_bid")
    return plain if names_its_kind and is_events != bool(remembered.events) else remembered


def _simulate(experiment: FloorExperiment, days: int) -> None:
    state = experiment.state
    is_untouched = state.round == 0 and state.settings.features == Site.features
    if not (state.serving.is_demo or is_untouched):
        raise InputError("demo would mix simulated traffic into this experiment. Choose another out=.")
    state.serving = state.serving.replace(is_demo=True)
    warn("The traffic is that of a simulated publisher, and says nothing of your bidders.")
    site = Publisher().open(seed=len(state.rounds))
    today = int(time.time() // _SECONDS_A_DAY)
    first_day = (state.journal[-1].day or today) + 1 if state.journal else today - days
    for day in track(range(first_day, first_day + days), "Days", days):
        served = experiment.assign(site.requests())
        experiment.observe(served.with_columns(bid=site.bids(served["floor"].to_numpy())))
        state.journal[-1] = state.journal[-1].replace(day=day)
