"""One step in an experiment's folder: take in a day's file, and write the state and the files to serve."""

import hashlib
import time
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from reserve_torch._core.messages import warn
from reserve_torch._core.storage import write_bytes, write_table
from reserve_torch.data.io.chunk import BadRows, Request
from reserve_torch.data.io.files import find_files
from reserve_torch.data.io.prebid_floors import read_floors
from reserve_torch.data.log import Log
from reserve_torch.data.reader import log_files, read_chunks, read_log, refuse_guessed_floors
from reserve_torch.data.schema import Schema
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.export.ad_manager import FILES, SCRIPT_FILE
from reserve_torch.live.experiment import FloorExperiment
from reserve_torch.live.folder import served_files, unmet_rules
from reserve_torch.live.folder.history import STATE_FILE, History
from reserve_torch.live.folder.rule_tables import served_arms
from reserve_torch.live.folder.served_files import PREBID_FILE
from reserve_torch.live.observing import observe_log, observe_report
from reserve_torch.live.site.files import NGINX_CONFIG, PAGE_SCRIPT, write_site_files
from reserve_torch.live.site.inbox import Intake, warn_if_silent
from reserve_torch.live.sources.auctions import EVENT_LABELS, SAMPLED_AUCTIONS, TABLE_LABELS
from reserve_torch.live.sources.reports import Report, is_report_file, read_report_files
from reserve_torch.live.sources.wins import SALE
from reserve_torch.live.traffic import key_names

_ARMS_FILE = "floors.csv"
SERVED_FILES = (_ARMS_FILE, PREBID_FILE, NGINX_CONFIG, PAGE_SCRIPT, *FILES)
"""Those that an experiment may write beside its state and its results."""
_SERVER_SKIP_SLACK = 0.01
"""Prebid Server skips with a chance of (rate + 1) / 101."""
_FEWEST_TO_MEET_RULES = 500
"""In auctions."""


class Folder:
    """An experiment, and the folder that it was loaded from or is about to begin in."""

    def __init__(self, path: Path, experiment: FloorExperiment) -> None:
        self.path = path
        self.experiment = experiment
        self.state = experiment.state
        self.history = History(path)
        self._as_opened = self._contents()

    @property
    def served_file(self) -> Path:
        serving = self.state.serving
        if not serving.fields:
            return self.path / _ARMS_FILE
        return self.path / (PREBID_FILE if serving.format == "prebid" else SCRIPT_FILE)

    def observe(
        self, spec: DataSpec, columns: tuple[str, ...], force: bool, daily_report: str | None = None
    ) -> dict[str, str]:
        """Take in the log or the report at `spec.path`, whose `columns` name the segment.

        `daily_report` is the path of Ad Manager's report of a log's day, which has what was paid.
        """
        revenue = None if daily_report is None else self._read_daily_report(daily_report, columns)
        if spec.events:
            return self._observe_events(spec, columns, force, revenue)
        files = log_files(spec)
        serving = self.state.serving
        report_format = serving.report_format(self.state.settings)
        if is_report_file(files, spec, report_format):
            if revenue is not None:
                raise InputError("daily_report goes with a log of auctions, and data.path is a report itself.")
            report = read_report_files(files, spec, columns, report_format)
            outcome = observe_report(self.state, report, columns, force)
            if set(outcome.values()) != {"held"}:
                unmet_rules.warn_of_unserved_segments(serving, report)
                unmet_rules.warn_of_unmatched_rules(serving, report.rows.select(key_names(len(columns))))
            return outcome

        chunks = read_chunks(files, Request([], all_columns=True), spec, BadRows(skip=True))
        header = next((chunk for _, chunk in chunks), None)
        labels = [name for name in TABLE_LABELS if header and header.find(name)]
        has_paid = header is not None and header.find("paid") and "paid" not in (*columns, *spec.roles())
        if has_paid and not spec.paid:
            spec = spec.replace(paid="paid")
        log = read_log(spec, schema=Schema(labels=tuple(dict.fromkeys([*columns, *labels]))))
        return self._observe_log(log, columns, force, served=None, report=revenue)

    def take_collected_days(self, spec: DataSpec, force: bool) -> tuple[dict[str, str], list[str]]:
        """Take in the collector's finished days. Returns what became of each segment, and the days that were read."""
        serving = self.state.serving
        columns = self.state.settings.features or serving.fields or ()

        @cache
        def read_report() -> Report | None:
            assert serving.daily_report is not None
            try:
                find_files(serving.daily_report)
            except InputError:
                return None
            return self._read_daily_report(serving.daily_report, columns)

        files = sorted((self.path / "served").glob("*.json"))
        served = {group.version: group for path in files for group in read_floors(path) if group.version}
        intake = Intake(self.state, self.path, served, spec, read_report if serving.daily_report else None, force)
        warn_if_silent(self.path, self.state)
        return intake.run()

    @property
    def has_changed(self) -> bool:
        """Whether this step has done anything that an undo could take back."""
        return self._contents() != self._as_opened

    def write(self, limits_ladder: bool) -> None:
        """Write all but the report. With `limits_ladder`, a new ladder has at most `max_rules` rungs.

        The order is history, archive copy, state, served file. So after a kill, what is served is in the archive.
        """
        state = self.state
        now = time.time()
        if (audit := state.running_audit) is not None:
            state.audit = audit.with_file_at(now)
        slot = state.slot_at(now)
        is_prebid = state.serving.format == "prebid"
        may_be_server = is_prebid and state.serving.fields and not state.serving.data.get("events")
        state.serving = state.serving.replace(split_slack=_SERVER_SKIP_SLACK if may_be_server else 0.0)
        arms = served_arms(state, slot) if state.serving.fields else {}
        content = served_files.prebid_file(state, arms, slot) if arms and is_prebid else None
        if arms and not is_prebid and state.serving.ladder is None:
            state.serving = state.serving.replace(ladder=served_files.first_ladder(state, arms, limits_ladder))
        if arms and state.control_share(slot) == state.settings.control:
            state.serving = unmet_rules.remember_rules(state.serving, arms)

        self._keep_unkept_file()
        if self.has_changed:
            self.history.push()
        if content is not None:
            digest = hashlib.sha256(content).hexdigest()[:8]
            write_bytes(self.path / "served" / f"{state.version(slot=slot)}-{digest}.json", content)
        state.save(self.path / STATE_FILE)
        self.write_best_floors()
        served_file = self.path / PREBID_FILE
        if content is not None:
            # A file that is left alone keeps its ETag, and so stays in visitors' caches.
            if not served_file.exists() or served_file.read_bytes() != content:
                write_bytes(served_file, content)
        elif arms:
            served_files.write_ad_manager_files(self.path, state, arms)
        self.write_site_files()

    def write_site_files(self) -> None:
        """The page's script and nginx's config, if the experiment has a `url`."""
        if self.state.serving.url is not None:
            write_site_files(self.path, self.state.serving)

    def write_best_floors(self) -> None:
        """The policy, and each segment's arms."""
        self.experiment.policy.write(self.path)
        share = pl.col("arm").replace_strict(self.experiment.shares, return_dtype=pl.Float64)
        write_table(self.path / _ARMS_FILE, [self.experiment.propose().with_columns(share=share.round(4))])

    def _contents(self) -> dict[str, Any]:
        """What an undo could take back. Learning changes the progress too, so the models need not be compared."""
        state = self.state
        serving = state.serving.replace(data={}, recent_rules=(), split_slack=0.0)
        segments = len(state.learner.segments)
        return {"settings": state.settings, "serving": serving, "progress": state.progress, "segments": segments}

    def _read_daily_report(self, path: str, columns: tuple[str, ...]) -> Report:
        spec = DataSpec(path=path)
        report_format = self.state.serving.report_format(self.state.settings, needs_rung=False)
        return read_report_files(log_files(spec), spec, columns, report_format)

    def _observe_events(
        self, spec: DataSpec, columns: tuple[str, ...], force: bool, report: Report | None
    ) -> dict[str, str]:
        self._keep_unkept_file()
        served = sorted((self.path / "served").glob("*.json"))
        served += [path for pattern in spec.floors_file or () for path in find_files(pattern)]
        spec = spec.replace(floors_file=tuple(map(str, served)) or None, paid=spec.paid or "paid")
        log = read_log(spec, schema=Schema(labels=tuple(dict.fromkeys((*columns, *EVENT_LABELS, *SALE)))))
        if not self.state.settings.is_pooled and log.unknown_floors:
            refuse_guessed_floors(log)
        currency = self.state.serving.currency
        if log.currency and log.currency != currency.upper():
            warn(
                f"The bids are in {log.currency} and the floors in {currency}. Without its currency "
                f"module Prebid.js floors no such bid. Set currency={log.currency}."
            )
        versions = {group.version for path in served for group in read_floors(path)}
        return self._observe_log(log, columns, force, versions, report)

    def _observe_log(
        self, log: Log, columns: tuple[str, ...], force: bool, served: set[str | None] | None, report: Report | None
    ) -> dict[str, str]:
        outcome = observe_log(self.state, log, columns, force, served, fingerprints=self.path / "seen", report=report)
        if len(log) >= _FEWEST_TO_MEET_RULES:
            labels: pl.DataFrame = log.sample(SAMPLED_AUCTIONS).select(columns).unique()
            unmet_rules.warn_of_unmatched_rules(self.state.serving, labels)
        return outcome

    def _keep_unkept_file(self) -> None:
        """The first release kept no copy of the file that it served."""
        if (self.path / PREBID_FILE).exists() and not (self.path / "served").exists():
            write_bytes(self.path / "served" / "earlier.json", (self.path / PREBID_FILE).read_bytes())


def read_base(path: Path) -> dict[str, Any]:
    """The first group of a floors file."""
    first, *others = read_floors(path)
    if others:
        warn(f"{path} has {len(others) + 1} model groups. The first is taken for your present floors.")
    if not first.rules:
        raise InputError(f"{path} has no floors.")
    return {"fields": first.fields, "currency": first.currency, "rules": list(first.rules.items())}
