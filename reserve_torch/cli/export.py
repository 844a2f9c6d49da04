"""`reserve-torch export`."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

import polars as pl
from pydantic import PositiveInt

from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.data.log import MIN_AUCTIONS, Log
from reserve_torch.data.reader import read_log
from reserve_torch.errors import InputError
from reserve_torch.evaluation.assessment import assess
from reserve_torch.evaluation.report import wording
from reserve_torch.export.distil import MAX_FIELDS, Distiller
from reserve_torch.export.prebid import PrebidFormat, check_fields
from reserve_torch.export.rules import RuleTable
from reserve_torch.findings import Table
from reserve_torch.messages import note, warn
from reserve_torch.options import Names, Options
from reserve_torch.policy import Policy
from reserve_torch.storage import check_table_name, write_bytes, write_table

_FILES = {"onnx": "policy.onnx", "prebid": "floors.json", "table": "rules.csv"}


class ExportSettings(Options):
    format: Literal["onnx", "prebid", "table"]
    fields: dict[str, str] | Names | None = None
    max_rules: PositiveInt = 100


def run(job: Job) -> None:
    settings, policy = ExportSettings.parse(job.pick(*ExportSettings.model_fields)), job.policy()
    if job.is_sweep or job.config["out"] is None:
        job.config["out"] = str(
            (job.out.parent if job.is_sweep else Path(str(job.config["run"]))) / _FILES[settings.format]
        )
    out = job.new_file()
    if settings.format == "onnx":
        _export_onnx(policy, out)
        return
    policy.spec = job.data_for(policy.spec)
    fields = _fields(settings, policy)
    distiller = Distiller(policy, list(fields.values()), settings.max_rules)
    if settings.format == "prebid":
        prebid = PrebidFormat.parse(job.pick(*PrebidFormat.model_fields))
        check_fields(list(fields))
        if policy.mechanism.name != "first_price":
            warn(
                "This run assumed second-price auctions, but most Prebid traffic is first price, where a floor earns "
                "only if bidders respond to it. Keep a control arm (skip_rate), or see `reserve-torch experiment`."
            )
        table = _distil(replace(distiller, fold_case=True, servable=prebid.servable))
        write_bytes(out, prebid.file(list(fields), {"reserve-torch": table}))
    else:
        check_table_name(out)
        table = _distil(distiller)
        rows = [[*(value or "*" for value in key), reserve] for key, reserve in table.rules.items()]
        write_table(out, [pl.DataFrame(rows, [*fields, "reserve"], orient="row")])
    console.say(f"Wrote {len(table.rules):,} rules to {out}.")


def _export_onnx(policy: Policy, out: Path) -> None:
    try:
        from reserve_torch.export.onnx import check_onnx, to_onnx

        content = to_onnx(policy)
    except ModuleNotFoundError as error:
        raise InputError(
            f"format=onnx needs {error.name}. Install the extra: pip install '.[onnx]' in a clone."
        ) from None
    rows = check_onnx(content, policy)
    write_bytes(out, content)
    console.say(
        f"Wrote {out}. In onnxruntime it matches predict on {rows:,} rows, with unseen levels and missing values."
    )


def _fields(settings: ExportSettings, policy: Policy) -> dict[str, str]:
    """Each field's name in the file, and its column in the log."""
    fields = settings.fields
    if fields is None and settings.format == "table":
        by = getattr(policy.model.settings, "by", None) or policy.encoder.columns.labels
        fields = tuple(name for name in by if name in policy.features)[:4]
    if not fields:
        raise InputError(
            "Name the columns that rules may use, as in 'fields={adUnitCode:slot,size:size}' or 'fields=[slot]'."
        )
    if len(fields) > MAX_FIELDS or "reserve" in fields:
        raise InputError(f"fields takes up to {MAX_FIELDS} columns, and none named 'reserve'.")
    return fields if isinstance(fields, dict) else {name: name for name in fields}


def _distil(distiller: Distiller) -> RuleTable:
    """Fit the table to the whole log, after checking on its last fifth how such a table carries over."""
    policy = distiller.policy
    if outcomes := {policy.spec.top_bid, policy.spec.second_bid, policy.spec.bid} & set(distiller.columns):
        raise InputError(f"{outcomes.pop()!r} holds bids, so a rule cannot depend on it.")
    schema = policy.encoder.columns
    schema = schema.replace(
        labels=(
            *schema.labels,
            *(name for name in dict.fromkeys(distiller.columns) if name not in schema.features),
        )
    )
    log = read_log(policy.spec, schema=schema, personal=schema.personal, keep_bids=policy.mechanism.needs_bids, seed=0)
    table = distiller.fit(log)
    rows = _compared(distiller, table, log, "all of this log")
    if len(log) >= 5 * MIN_AUCTIONS:
        earlier, later = log.split(0.2)
        rows += _compared(distiller, distiller.fit(earlier), later, "a held-out fifth")
    if policy.spec.quality:
        note(
            f"The table's reserves apply to bid × {policy.spec.quality}: divide by a bidder's quality "
            "for a price per click."
        )
    console.show_table(Table(["", "Revenue per auction", "Of oracle", "Fill rate"], rows))
    console.say(
        "The file is fitted to all of this log, so the first figure leans high. The held-out one is for a table fitted "
        "to the other four fifths; the model itself may have been trained on either."
    )
    console.say(policy.mechanism.assumption, "dim")
    return table


def _compared(distiller: Distiller, table: RuleTable, log: Log, where: str) -> list[list[str]]:
    scores = {
        "Table as served": distiller.score(table, log),
        "Full model": assess(distiller.policy, log).metrics,
    }
    return [
        [
            f"{name}, on {where}",
            wording.amount(score["revenue"]),
            f"{score['share_of_oracle']:.1%}" if score["share_of_oracle"] else "",
            f"{score['fill_rate']:.1%}",
        ]
        for name, score in scores.items()
    ]
