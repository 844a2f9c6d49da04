"""Taking in the collector's finished days that an experiment has not seen."""

import re
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from pathlib import Path

import polars as pl

from reserve_torch._core.messages import note, warn
from reserve_torch.data.currencies import currency_code
from reserve_torch.data.io.prebid_floors import ModelGroup
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.live.health import Health
from reserve_torch.live.observing import Collection, observe_log
from reserve_torch.live.site.collected import REPEATED, CollectedDay, Collector, read_day
from reserve_torch.live.site.files import COLLECTED
from reserve_torch.live.site.floods import FloodGuard
from reserve_torch.live.sources.reports import Report
from reserve_torch.live.state import Inbox, State
from reserve_torch.live.traffic import DAY_DIGEST
from reserve_torch.policy.folder import ResultsFolder

_DAY_FILE = re.compile(r"(?P<day>\d{4}-\d\d-\d\d)(\..+)?\.log")
"""Files that were copied from other collectors have a name of their own before the ending."""
_EPOCH = date(1970, 1, 1)
_DAYS_OF_IDS = 7
_KEPT_ID_FILES = 3 * _DAYS_OF_IDS
"""More than are used, for those that an undo brings back."""
_DAYS_TO_WAIT_FOR_REPORT = 2
_TOLERATED_SHARE_LEFT_OUT = 0.01


@dataclass(frozen=True)
class _Day:
    date: date
    paths: list[Path]
    size: int

    @property
    def number(self) -> int:
        return (self.date - _EPOCH).days


@dataclass(frozen=True)
class Intake:
    """One step's intake.

    Args:
        state: It is changed in place.
        folder: The experiment's.
        served: Every group of floors that was served, by its version.
        spec: The `data.*` keys, of which `seller_value` and `rates` apply.
        read_report: A function that reads the daily report, or gives None while there is no file. None if the
            experiment has no daily report.
        force: Take in the days that were set aside too, and those that seem impossible.
    """

    state: State
    folder: Path
    served: Mapping[str, ModelGroup]
    spec: DataSpec
    read_report: Callable[[], Report | None] | None
    force: bool

    def run(self) -> tuple[dict[str, str], list[str]]:
        """Take in each day in turn. Returns what became of each segment, and the days that were read."""
        outcome: dict[str, str] = {}
        read = []
        for day in self._unseen_days():
            if f"{DAY_DIGEST}{day.number}" in self.state.progress.digests:
                note(f"More records of {day.date} have come in. That day's report has counted their auctions already.")
                self._remember(self._inbox.replace(taken=self._inbox.taken | {str(day.date): day.size}))
                continue
            try:
                report = self._report_of(day)
                if report is None and self._waits_for_report(day):
                    break
                outcome |= self._take_in(day, report)
            except InputError as error:
                # One bad day must not keep the later ones out, or hold back a pause.
                inbox = self._inbox
                self._remember(inbox.replace(set_aside=inbox.set_aside | {str(day.date): day.size}))
                warn(f"The records of {day.date} were set aside, and force=true reads them again. {error}")
            read.append(str(day.date))
        return outcome, read

    @property
    def _inbox(self) -> Inbox:
        return self.state.progress.inbox

    def _remember(self, inbox: Inbox) -> None:
        self.state.progress = self.state.progress.replace(inbox=inbox)

    def _unseen_days(self) -> list[_Day]:
        """The finished days, oldest first, that are new or whose files have grown."""
        paths = defaultdict(list)
        for path in sorted((self.folder / COLLECTED).glob("*.log")):
            if (day := _date_of(path)) is None:
                warn(f"{path} is not named for a day, as 2026-03-01.log is, so it is not read.")
            elif day < _today():
                paths[day].append(path)
        seen = self._inbox.taken if self.force else self._inbox.taken | self._inbox.set_aside
        days = [_Day(day, files, sum(file.stat().st_size for file in files)) for day, files in paths.items()]
        return [day for day in days if day.size > seen.get(str(day.date), 0)]

    def _report_of(self, day: _Day) -> Report | None:
        report = None if self.read_report is None else self.read_report()
        if report is None:
            return None
        rows = report.rows.filter(pl.col("day") == day.number)
        return replace(report, rows=rows) if len(rows) else None

    def _waits_for_report(self, day: _Day) -> bool:
        if self.read_report is None or (_today() - day.date).days > _DAYS_TO_WAIT_FOR_REPORT:
            return False
        note(f"The records of {day.date} wait for that day's daily report.")
        return True

    def _take_in(self, day: _Day, report: Report | None) -> dict[str, str]:
        inbox = self._inbox
        if str(day.date) in inbox.taken and _ids_file(str(day.date), inbox.taken[str(day.date)]) not in inbox.id_files:
            raise InputError("Their files have grown, and it is too long ago to tell which records are new.")
        learner = self.state.learner
        fields = self.state.serving.fields
        assert fields is not None
        floods = FloodGuard(self._known_segments(len(fields)), inbox.busy_minute)
        id_paths = [self.folder / "seen" / Path(name).name for name in inbox.id_files]
        scratch = ResultsFolder(self.folder).scratch
        scratch.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=scratch) as shelf:
            earlier_ids = [path for path in id_paths if path.exists()]
            collected = read_day(day.paths, self._collector(fields), floods, earlier_ids, Path(shelf))
            _tell_what_was_left_out(day, collected, is_read_again=str(day.date) in inbox.taken)
            collection = Collection(day.number, collected.received, collected.cached)
            columns = learner.features if self.state.settings.is_pooled else fields
            outcome = observe_log(self.state, collected.log, columns, self.force, self.served, None, report, collection)
            ids_file = _ids_file(str(day.date), day.size)
            collected.write_ids(self.folder / "seen" / ids_file)
        if not len(collected.log):
            self._remember_empty_day(collected)
        _remove_old_ids(self.folder / "seen")
        self._remember(
            Inbox(
                taken=inbox.taken | {str(day.date): day.size},
                set_aside={name: size for name, size in inbox.set_aside.items() if name != str(day.date)},
                id_files=(*inbox.id_files, ids_file)[-_DAYS_OF_IDS:],
                busy_minute=floods.busy_minute,
            )
        )
        return outcome

    def _known_segments(self, fields: int) -> pl.DataFrame:
        learner = self.state.learner
        if self.state.settings.is_pooled:
            return learner.segments.select(learner.keys)
        # A segment that learns alone has its labels joined in one name.
        names = [str(number) for number in range(fields)]
        return learner.segments["0"].str.splitn("|", fields).struct.rename_fields(names).struct.unnest()

    def _collector(self, fields: tuple[str, ...]) -> Collector:
        rates = {currency_code(name): rate for name, rate in (self.spec.rates or {}).items()}
        seller_value = self.spec.seller_value
        if isinstance(seller_value, str):
            raise InputError("The page's records have no columns of yours, so data.seller_value must be a number.")
        return Collector(fields, self.served, {self.state.serving.currency.upper(): 1.0} | rates, seller_value)

    def _remember_empty_day(self, collected: CollectedDay) -> None:
        log = collected.log
        health = Health(received=collected.received, left_out=dict(log.skipped), without_floors=log.without_floors)
        health.warn_of_faults(is_late=False)
        self.state.progress = self.state.progress.replace(health=health)


def warn_if_silent(folder: Path, state: State) -> None:
    """Warn if a collector that used to get records has had none today or yesterday."""
    days = [day for day in map(_date_of, (folder / COLLECTED).glob("*.log")) if day is not None]
    days += map(date.fromisoformat, state.progress.inbox.taken)
    if days and (_today() - max(days)).days > 1:
        warn(f"No record has come in since {max(days)}. Check that nginx runs, and that the pages load page.js.")


def set_aside_undone_days(restored: State, undone: State) -> None:
    """Keep the next step from taking in again the days that an undo has just taken back."""
    before = restored.progress.inbox
    after = undone.progress.inbox
    days = {day: size for day, size in (after.taken | after.set_aside).items() if before.taken.get(day) != size}
    if days:
        note(f"The records of {', '.join(days)} are set aside. force=true takes them in again.")
        restored.progress = restored.progress.replace(inbox=before.replace(set_aside=days))


def _today() -> date:
    return datetime.fromtimestamp(time.time(), UTC).date()


def _date_of(path: Path) -> date | None:
    match = _DAY_FILE.fullmatch(path.name)
    try:
        return date.fromisoformat(match["day"]) if match else None
    except ValueError:
        return None


def _ids_file(day: str, size: int) -> str:
    return f"{day}-{size}.parquet"


def _remove_old_ids(folder: Path) -> None:
    newest_first = sorted(folder.glob("*.parquet"), key=lambda file: -file.stat().st_mtime_ns)
    for old in newest_first[_KEPT_ID_FILES:]:
        old.unlink()


def _tell_what_was_left_out(day: _Day, collected: CollectedDay, is_read_again: bool) -> None:
    left_out = collected.log.skipped
    if not left_out:
        return
    causes = "; ".join(f"{count:,} {cause}" for cause, count in left_out.most_common())
    unexpected = left_out.total() - (left_out[REPEATED] if is_read_again else 0)
    tell = warn if unexpected > _TOLERATED_SHARE_LEFT_OUT * collected.received else note
    tell(f"Of the {collected.received:,} records of {day.date}, {left_out.total():,} were left out: {causes}.")
