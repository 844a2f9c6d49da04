"""`reserve-torch experiment`."""

from pathlib import Path

from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.data.reader import read_log
from reserve_torch.errors import InputError
from reserve_torch.evaluation.report import wording
from reserve_torch.export.prebid import PrebidFormat, arms_file
from reserve_torch.findings import Table
from reserve_torch.keys import was_given
from reserve_torch.live.floors import LOG_COLUMNS, FloorExperiment
from reserve_torch.messages import note
from reserve_torch.options import Names, Options
from reserve_torch.storage import write_bytes, write_table

_LIMITS = ("min_reserve", "max_reserve", "max_step", "min_auctions")
_SHOWN = 40


class StepSettings(Options):
    start: dict[str, float] | None = None
    segment: str = "segment"
    fields: Names | None = None


def run(job: Job) -> None:
    settings, state = StepSettings.parse(job.pick(*StepSettings.model_fields)), job.out / "state.json"
    spec = job.data_for(LOG_COLUMNS.replace(features=(settings.segment,), categorical=(settings.segment,)))
    if spec.bid and not spec.auction_id:
        spec = spec.replace(top_bid=spec.bid, bid=None)
    experiment = _open(job, state, settings, has_log=spec.path is not None)
    before = experiment.floors
    outcome = experiment.observe_log(read_log(spec)) if spec.path is not None else {}
    arms = experiment.propose()
    prebid = (
        arms_file(PrebidFormat.parse(job.pick(*PrebidFormat.model_fields)), settings.fields, arms)
        if settings.fields
        else None
    )
    # The state goes first: the other files follow from it, and any later step writes them again.
    experiment.save(state)
    write_table(job.out / "floors.csv", [arms])
    if prebid is not None:
        write_bytes(job.out / "floors.json", prebid)
    low, high = (arms["floor"][side::2].to_list() for side in (0, 1))
    rows = [
        [
            name,
            outcome.get(name, ""),
            wording.amount(before[name]) if name in before else "",
            *map(wording.amount, (floor, *ends)),
        ]
        for (name, floor), *ends in zip(experiment.floors.items(), low, high, strict=True)
    ]
    console.show_table(Table(["Segment", "", "Was", "Floor", "Low arm", "High arm"], rows[:_SHOWN]))
    files = f"{job.out / 'floors.csv'}" + (f" and, for Prebid, {job.out / 'floors.json'}" if prebid else "")
    console.say(
        f"Serve each arm to a random half of its segment. The arms of all {len(rows):,} segment(s) are in {files}."
    )


def _open(job: Job, state: Path, settings: StepSettings, has_log: bool) -> FloorExperiment:
    if not state.exists():
        if not settings.start and not has_log:
            raise InputError(
                f"{state} does not exist. To begin, give each segment a floor: 'start={{home:0.2,video:1.5}}'."
            )
        return FloorExperiment(settings.start or {}, **job.pick(*_LIMITS))
    experiment = FloorExperiment.load(state)
    experiment.configure(**{key: job.config[key] for key in _LIMITS if was_given(key)})
    for segment, floor in (settings.start or {}).items():
        if segment in experiment.floors:
            note(f"{segment!r} is under way, so its start is ignored.")
        else:
            experiment.add(segment, floor)
    return experiment
