"""The steps of an export, which the command and the public functions share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

from pydantic import PositiveInt

from reserve_torch._core.keys import warn_unused, was_given
from reserve_torch._core.messages import note, warn
from reserve_torch._core.options import Names
from reserve_torch._core.output import new_files, refuse_to_replace_input
from reserve_torch._core.storage import write_bytes
from reserve_torch.data.io.chunk import fold
from reserve_torch.data.io.prebid.fields import OF_BID
from reserve_torch.data.io.sources import Frame
from reserve_torch.data.log import Log
from reserve_torch.data.reader import read_log
from reserve_torch.data.spec import TRAINING_KEYS
from reserve_torch.data.strays import warn_of_strays
from reserve_torch.errors import InputError
from reserve_torch.export import ad_manager
from reserve_torch.export.distil import MAX_FIELDS, Distiller
from reserve_torch.export.prebid import PrebidFormat, check_fields
from reserve_torch.export.rules import RuleTable
from reserve_torch.export.table import check_table_format, write_rules
from reserve_torch.methods.registry import method_of
from reserve_torch.policy import Policy
from reserve_torch.policy.comparison import capped_values_warning, compare_log, share_of_lots
from reserve_torch.policy.files import holds_run, holds_weights, names_of_policy
from reserve_torch.policy.folder import RESULT_FILES, receipt_of_export
from reserve_torch.workflows.export_check import Checked, check

_LOOK_UP_RULES = 500
"""For Ad Manager, the most rules in the page script. There, max_rules counts the pricing rules."""
_AUCTIONS_FOR_TYPICAL_FLOOR = 10_000


class ExportSettings(PrebidFormat):
    format: Literal["onnx", "prebid", "table", "ad_manager"]
    fields: dict[str, str] | Names | None = None
    max_rules: PositiveInt = 100


@dataclass(frozen=True)
class Exported:
    """A table of rules that has been written."""

    table: RuleTable
    checked: Checked
    basis: str
    """A sentence on what its figures rest on."""


@contextmanager
def _writing(policy: Policy, format_name: str, out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield what to write in place of `out`. An export in its own run's folder gets a receipt, to go with that run."""
    is_folder = format_name == "ad_manager"
    paths = [out / name for name in ad_manager.FILES] if is_folder else [out]
    if holds_run(out.parent) and out.name in (*names_of_policy(out.parent), *RESULT_FILES):
        raise InputError(f"{out} is a part of a run, which would be lost. Choose another name.")
    writing = new_files(paths, overwrite)
    if holds_weights(out.parent, policy.model.state_dict()):
        writing = new_files(paths, overwrite, out.parent, receipt_of_export(out.name))
    with writing as staged:
        if (verdict := policy.metrics.get("verdict", "gain")) != "gain":
            warn(f"This run's verdict is {verdict}: it has shown no gain. Serve it only beside a control arm.")
        yield staged[0].parent if is_folder else staged[0]


def export_rules(policy: Policy, frame: Frame | None, settings: ExportSettings, out: Path, overwrite: bool) -> Exported:
    """Choose rules on the log that `policy.spec` describes, and write them in the format of the `settings`."""
    warn_unused(*(f"data.{key}" for key in (*TRAINING_KEYS, "known", "rule")), why="the run has settled it")
    if policy.spec.floor is None:
        warn_unused("data.paid", "data.propensity", why="without data.floor, rules are scored on the bids alone")
    refuse_to_replace_input(out, policy.spec.path)
    fields = _fields(settings, policy)
    distiller = Distiller(method_of(policy).scorer(policy), list(fields.values()), settings.max_rules)
    with _writing(policy, settings.format, out, overwrite) as staged:
        if settings.format == "prebid":
            return _export_prebid(distiller, frame, list(fields), settings, staged)
        if settings.format == "ad_manager":
            return _export_ad_manager(distiller, frame, list(fields), settings, out, staged)
        check_table_format(out)
        exported = _distil(distiller, _read(distiller, frame))
        write_rules(staged, list(fields), exported.table)
        return exported


def _export_prebid(
    distiller: Distiller, frame: Frame | None, fields: list[str], settings: ExportSettings, out: Path
) -> Exported:
    policy = distiller.policy
    check_fields(fields)
    if policy.mechanism.name != "first_price":
        warn(
            "This run assumed second-price auctions, but most Prebid traffic is first price, where a floor earns "
            "only if bidders respond to it. Keep a control arm (skip_rate), or see `reserve-torch experiment`."
        )
    log = _read(distiller, frame, is_enforced_by_bid=bool(policy.spec.events))
    prebid = settings.for_log(log.currency or policy.provenance.currency, is_chosen=was_given("currency"))
    exported = _distil(replace(distiller, fold_case=True, servable=prebid.servable), log)
    group = prebid.group("reserve-torch", weight=100, fields=fields, table=exported.table)
    write_bytes(out, prebid.file([group]))
    return exported


def _export_ad_manager(
    distiller: Distiller, frame: Frame | None, fields: list[str], settings: ExportSettings, out: Path, staged: Path
) -> Exported:
    policy = distiller.policy
    log = _read(distiller, frame)
    rungs = distiller.max_rules if was_given("max_rules") else ad_manager.MAX_RULES
    if rungs > ad_manager.MAX_RULES:
        warn(f"Ad Manager allows {ad_manager.MAX_RULES} pricing rules, so the ladder has that many rungs.")
        rungs = ad_manager.MAX_RULES
    reserves = policy.reserves(policy.batch(log.sample(_AUCTIONS_FOR_TYPICAL_FLOOR)))
    typical = float(reserves.mean())
    ladder = ad_manager.Ladder.around(typical, settings.price_scale, rungs)
    if typical > 0 and not ladder.rung(reserves.numpy()).any():
        raise InputError(
            f"Every floor would be under the lowest rung, {ladder.prices[0]:g} CPM. "
            "Give the price_scale that makes CPMs of the log's prices, such as 1000 for prices per impression."
        )

    servable = partial(ladder.servable, least=policy.bounds.min_reserve)
    exported = _distil(replace(distiller, servable=servable, max_rules=_LOOK_UP_RULES), log)
    control = settings.skip_rate / 100
    arms = {"control": (control, None), "model": (1 - control, exported.table)}
    ladder.write(out, fields, arms, seen_labels=_labels_in_log(distiller, log), staged=staged)
    return exported


def _labels_in_log(distiller: Distiller, log: Log) -> list[set[str]]:
    """For each field, every label that the log has."""
    labels: list[set[str]] = [set() for _ in distiller.columns]
    for auctions in log.frames():
        for seen, column in zip(labels, distiller.values(auctions, log), strict=True):
            seen.update(column.drop_nulls().unique())
    return labels


def export_onnx(policy: Policy, out: Path, overwrite: bool) -> int:
    """Write the graph, and return on how many rows it was checked against `predict`."""
    with _writing(policy, "onnx", out, overwrite) as staged:
        try:
            from reserve_torch.export.onnx import check_onnx, to_onnx

            content = to_onnx(policy)
        except ModuleNotFoundError as error:
            raise InputError(f"ONNX needs {error.name}. Install the extra: pip install '.[onnx]' in a clone.") from None
        rows = check_onnx(content, policy)
        write_bytes(staged, content)
    if policy.time_form.are_dates:
        note(
            f"The graph reads {policy.spec.time!r} as YYYY-MM-DD HH:MM:SS in UTC, or the start of that. "
            "A time in any other form or zone gets a reserve of NaN."
        )
    if policy.provenance.capped_share:
        warn(capped_values_warning(policy.bounds.cap, policy.provenance.capped_share))
    if policy.spec.rates:
        note(f"The graph's reserves are in {policy.currency}, whatever the currency of a request.")
    return rows


def _fields(settings: ExportSettings, policy: Policy) -> dict[str, str]:
    """Each field's name in the file, and its column in the log."""
    fields = settings.fields
    if fields is None and settings.format != "prebid":
        by = getattr(policy.model.settings, "by", None) or policy.encoder.columns.labels
        fields = tuple(name for name in by if name in policy.features)[:4]
    if not fields:
        raise InputError(
            "Name the columns that rules may use, as in 'fields={adUnitCode:slot,size:size}' or 'fields=[slot]'."
        )
    if len(fields) > MAX_FIELDS or "reserve" in fields:
        raise InputError(f"fields takes up to {MAX_FIELDS} columns, and none named 'reserve'.")
    return fields if isinstance(fields, dict) else {name: name for name in fields}


def _read(distiller: Distiller, frame: Frame | None, is_enforced_by_bid: bool = False) -> Log:
    """The log, with the columns of the fields beside the run's own."""
    policy = distiller.policy
    schema = policy.encoder.columns
    outcomes = set(map(fold, policy.spec.outcomes))
    for name in distiller.columns:
        if fold(name) in outcomes:
            raise InputError(f"{name!r} holds bids or payments, so a rule cannot depend on it.")
    more = [name for name in dict.fromkeys(distiller.columns) if name not in schema.features]
    per_bid = tuple(OF_BID[name] for name in dict.fromkeys(distiller.columns) if name in OF_BID and is_enforced_by_bid)
    if per_bid and (schema.personal or not distiller.scorer.replays_bids):
        warn(
            "Prebid.js holds each bid of a unit with several sizes or media types to the rule for its own, which "
            "this kind of run cannot score. If you have such units, use adUnitCode in place of those fields."
        )
        per_bid = ()
    schema = schema.replace(labels=(*schema.labels, *more), per_bid=per_bid)
    keep_bids = policy.mechanism.needs_bids or bool(per_bid)
    spec = distiller.scorer.spec_for_earnings(policy.spec)
    log = read_log(
        spec,
        frame,
        schema=schema,
        personal=schema.personal,
        keep_bids=keep_bids,
        seed=0,
        in_units=True,
        time_form=policy.time_form,
    )
    compare_log(policy, log)
    return log


def _distil(distiller: Distiller, log: Log) -> Exported:
    """Choose the table, check it, and tell what its server must know."""
    policy = distiller.policy
    warn_of_strays(log)
    tables = distiller.fit(log)
    checked = check(distiller, tables, log)
    if share := distiller.share_under_value(tables.served, log):
        warn(
            f"The table's reserve is under the seller's value in {share_of_lots(share)}, since a rule cannot see a "
            "lot's value. Have your server take the greater of the two, or export with format=onnx."
        )
    if policy.spec.rates:
        note(f"The table's reserves are in {policy.currency}, whatever the currency of a request.")
    if policy.spec.quality:
        note(
            f"The table's reserves apply to bid × {policy.spec.quality}: divide by a bidder's quality "
            "for a price per click."
        )
    return Exported(tables.served, checked, distiller.scorer.basis)
