"""`reserve-torch export`."""

from pathlib import Path

import polars as pl

from reserve_torch._core.findings import Table
from reserve_torch._core.keys import warn_unused
from reserve_torch._core.money import amount
from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.export.prebid import PrebidFormat
from reserve_torch.workflows.export_check import HELD_OUT
from reserve_torch.workflows.exporting import Exported, ExportSettings, export_onnx, export_rules

_FILES = {"onnx": "policy.onnx", "prebid": "floors.json", "table": "rules.csv", "ad_manager": "ad_manager"}


def run(job: Job) -> None:
    """Write a run's policy in the format that will serve it."""
    settings = ExportSettings.parse(job.pick(*ExportSettings.model_fields))
    policy = job.policy()
    if job.is_sweep or job.config["out"] is None:
        folder = job.out.parent if job.is_sweep else Path(str(job.config["run"]))
        job.config["out"] = str(folder / _FILES[settings.format])
    if settings.format != "prebid":
        used = ("price_scale", "skip_rate") if settings.format == "ad_manager" else ()
        warn_unused(*PrebidFormat.model_fields, why=f"format={settings.format} has no use for it", but=used)

    if settings.format == "onnx":
        warn_unused("data", "fields", "max_rules", why="an ONNX file holds the whole model, and needs no log")
        rows = export_onnx(policy, job.out, job.overwrite)
        console.say(
            f"Wrote {job.out}. In onnxruntime it matches predict on {rows:,} rows, with unseen levels and missing "
            "values."
        )
    else:
        policy.spec = job.data_for(policy.spec)
        _show(export_rules(policy, None, settings, job.out, job.overwrite), job.out)


def _show(exported: Exported, out: Path) -> None:
    held_out_first = exported.checked.comparison.sort(pl.col("auctions") != HELD_OUT, maintain_order=True)
    rows = []
    for reserves, auctions, revenue, share_of_oracle, fill_rate in held_out_first.rows():
        share = "" if share_of_oracle is None else f"{share_of_oracle:.1%}"
        rows.append([f"{reserves}, on {auctions}", amount(revenue), share, f"{fill_rate:.1%}"])
    console.say(exported.checked.headline, "bold")
    console.show_table(Table(["", "Revenue per auction", "Of oracle", "Fill rate"], rows))
    console.say(f"Go by the held-out figures, since the rules are fitted to all of this log. {exported.basis}", "dim")
    console.say(f"Wrote {len(exported.table.rules):,} rules to {out}.")
