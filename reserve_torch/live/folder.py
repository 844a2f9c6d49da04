"""An experiment's folder: its state, the files to serve now, and every file that it has served."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import filelock
from pydantic import PositiveInt

from reserve_torch.data.io.chunk import BadRows, Request
from reserve_torch.data.io.files import find_files
from reserve_torch.data.io.prebid_floors import ModelGroup, read_floors
from reserve_torch.data.log import Log
from reserve_torch.data.reader import log_files, read_chunks, read_log, refuse_guessed_floors
from reserve_torch.data.schema import Schema
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.export.ad_manager import Ladder
from reserve_torch.export.prebid import PrebidFormat, check_fields
from reserve_torch.export.rules import RuleTable
from reserve_torch.live.floors import FloorExperiment
from reserve_torch.live.intake import EVENT_LABELS, TABLE_LABELS
from reserve_torch.live.pooled import PooledLearner
from reserve_torch.live.serving import ServedArm, served_arms, whole_weights
from reserve_torch.live.traffic import CONTROL, ReportColumns, of_report
from reserve_torch.messages import warn
from reserve_torch.options import Names
from reserve_torch.storage import write_bytes, write_table


class Serving(PrebidFormat):
    """The settings that a folder remembers beside those of its `FloorExperiment`."""

    segment: str = "segment"
    fields: Names | None = None
    format: Literal["prebid", "ad_manager"] = "prebid"
    max_rules: PositiveInt = 100
    base: dict[str, Any] | None = None
    """The seller's present floors: their fields, currency and rules."""
    report: ReportColumns = ReportColumns()
    data: dict[str, Any] = {}  # noqa: RUF012
    ladder: Ladder | None = None


@dataclass
class Folder:
    path: Path
    experiment: FloorExperiment
    serving: Serving

    @staticmethod
    @contextmanager
    def locked(path: Path) -> Iterator[None]:
        """The system frees the lock when its holder dies. A first step that fails leaves no folder."""
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(path / ".lock", timeout=0).acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another step is at work in {path}. Nothing was changed; try again when it ends."
            ) from None
        with lock:
            try:
                yield
            finally:
                _remove_if_unused(path)

    def observe(self, spec: DataSpec, columns: tuple[str, ...]) -> dict[str, str]:
        """Take in the log or the report at `spec.path`, whose `columns` name the segment."""
        files, serving = log_files(spec), self.serving
        header = (
            next(
                (chunk for _, chunk in read_chunks(files, Request([], all_columns=True), spec, BadRows(skip=True))),
                None,
            )
            if not spec.events
            else None
        )
        if (
            header is not None
            and header.find(serving.report.impressions)
            and not header.find(spec.top_bid or spec.bid or "")
        ):
            request = Request([*dict(serving.report).values(), *columns])
            chunks = (chunk for _, chunk in read_chunks(files, request, spec, BadRows(spec.on_bad_rows == "skip")))
            return self.experiment.observe_days(
                list(of_report(chunks, serving.report, columns, spec, serving.price_scale))
            )
        if not spec.events:
            labels = (
                *columns,
                *(name for name in TABLE_LABELS if header and header.find(name) and name not in columns),
            )
            return self.experiment.observe_log(read_log(spec, schema=Schema(labels=labels)), columns)
        self._keep_unkept()
        served = sorted((self.path / "served").glob("*.json"))
        served += [path for pattern in spec.floors_file or () for path in find_files(pattern)]
        spec = spec.replace(floors_file=tuple(map(str, served)) or None, paid=spec.paid or "paid")
        log = read_log(spec, schema=Schema(labels=tuple(dict.fromkeys((*columns, *EVENT_LABELS)))))
        self._check(log)
        versions = {group.version for path in served for group in read_floors(path)}
        return self.experiment.observe_log(log, columns, versions, serving.price_scale)

    def write(self) -> list[Path]:
        """A file is kept before the state that follows from it, and served only after, so a kill loses nothing."""
        experiment, serving, fields = self.experiment, self.serving, self.serving.fields
        is_prebid = serving.format == "prebid"
        self._keep_unkept()
        arms = served_arms(experiment, fields, serving.max_rules, self._base(), is_prebid) if fields else {}
        content = self._prebid_file(arms) if arms and is_prebid else None
        if content is not None:
            write_bytes(
                self.path / "served" / f"{experiment.version()}-{hashlib.sha256(content).hexdigest()[:8]}.json", content
            )
        elif arms and serving.ladder is None:
            floors = [floor for arm in arms.values() if arm.table for floor in arm.table.rules.values()]
            serving = self.serving = serving.replace(
                ladder=Ladder.around(max(floors, default=1.0), serving.price_scale)
            )
        experiment.remembered |= serving.model_dump(mode="json")
        # Prebid Server skips with a chance of (rate + 1) / 101.
        experiment.remembered["split_slack"] = 0.01 * (is_prebid and bool(fields) and not serving.data.get("events"))
        experiment.save(self.path / "state.json")

        experiment.policy.save(self.path, overwrite=True)
        write_table(self.path / "floors.csv", [experiment.propose()])
        if content is not None:
            write_bytes(self.path / "floors.json", content)
        elif arms and serving.ladder is not None:
            weights = whole_weights(arms)
            ladder = serving.ladder.replace(price_scale=serving.price_scale)
            tables = {name: (weights[name] / 100, None if name == CONTROL else arm.table) for name, arm in arms.items()}
            ladder.write(self.path, fields or (), tables)
        return [self.path / ("floors.json" if content else "floors.js" if arms else "floors.csv")]

    def _keep_unkept(self) -> None:
        """The first release kept no copy of the file that it served."""
        if (self.path / "floors.json").exists() and not (self.path / "served").exists():
            write_bytes(self.path / "served" / "earlier.json", (self.path / "floors.json").read_bytes())

    def _prebid_file(self, arms: dict[str, ServedArm]) -> bytes:
        """A control arm without floors is Prebid's own skip, and one with floors is a model group."""
        check_fields(self.serving.fields or ())
        is_pooled, weights = isinstance(self.experiment.learner, PooledLearner), whole_weights(arms)
        is_skipped = arms[CONTROL].table is None or not (is_pooled or self.experiment.is_paused)
        prebid = self.serving.replace(skip_rate=weights[CONTROL] * is_skipped)
        if is_skipped:
            weights = {name: arm.percent for name, arm in arms.items() if name != CONTROL or len(arms) == 1}
        groups = []
        for name, weight in weights.items():
            _, fields, table = arms[name]
            version = self.experiment.version(name) if is_pooled or self.experiment.settings.control else name
            if weight:
                groups.append(prebid.group(version, weight, fields, table or RuleTable({(None,) * len(fields): 0.0})))
        return prebid.file(groups)

    def _base(self) -> ModelGroup | None:
        if (base := self.serving.base) is None:
            return None
        if base["currency"] != self.serving.currency.upper():
            raise InputError(
                f"The base floors are in {base['currency']}, and the experiment's in {self.serving.currency}. Set "
                f"currency={base['currency']}."
            )
        rules = {tuple(key): floor / self.serving.price_scale for key, floor in base["rules"]}
        return ModelGroup(None, tuple(base["fields"]), rules, base["currency"])

    def _check(self, log: Log) -> None:
        if not isinstance(self.experiment.learner, PooledLearner) and log.unknown_floors:
            refuse_guessed_floors(log)
        if log.currency and log.currency != self.serving.currency.upper():
            warn(
                f"The bids are in {log.currency} and the floors in {self.serving.currency}. Without its currency "
                f"module Prebid.js floors no such bid. Set currency={log.currency}."
            )


def read_base(path: Path) -> dict[str, Any]:
    """The first group of a floors file."""
    first, *others = read_floors(path)
    if others:
        warn(f"{path} has {len(others) + 1} model groups. The first is taken for your present floors.")
    if not first.rules:
        raise InputError(f"{path} has no floors.")
    return {"fields": first.fields, "currency": first.currency, "rules": list(first.rules.items())}


def _remove_if_unused(folder: Path) -> None:
    if [child.name for child in folder.iterdir()] == [".lock"]:
        (folder / ".lock").unlink()
        with suppress(OSError):
            folder.rmdir()
