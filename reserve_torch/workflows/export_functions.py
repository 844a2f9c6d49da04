"""The public functions of `reserve_torch.export`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from reserve_torch._core.messages import collect_notes, note
from reserve_torch._core.python_names import speaks_python
from reserve_torch.data.io.sources import Frame
from reserve_torch.fitting.earlier import as_policy
from reserve_torch.policy import Policy
from reserve_torch.workflows.exporting import ExportSettings, export_onnx, export_rules
from reserve_torch.workflows.logs import for_log, keys_of_call

Fields = Mapping[str, str] | Sequence[str] | str


@speaks_python
def to_onnx(policy: Policy | str | Path, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the whole policy as an ONNX graph that takes raw columns, after checking it against `predict`.

    It needs the extra `onnx`.

    Args:
        policy: A `Policy`, or the folder of a run.
        path: The file to write.
        overwrite: Whether to replace a file that is there.
    """
    policy = as_policy(policy, "policy").on_host()
    out = Path(path).expanduser()
    with collect_notes():
        export_onnx(policy, out, overwrite)


@speaks_python
def to_prebid(
    policy: Policy | str | Path,
    path: str | Path,
    log: Frame | str | Path,
    fields: Fields,
    *,
    max_rules: int = 100,
    currency: str | None = None,
    price_scale: float = 1.0,
    skip_rate: int = 0,
    overwrite: bool = False,
    **columns: Any,
) -> pl.DataFrame:
    """Write a Prebid floors file, with the rules that keep the most of the policy's revenue on a log.

    Args:
        policy: A `Policy`, or the folder of a run.
        path: The file to write.
        log: The auctions on which the rules are chosen: a frame or a path.
        fields: From each of Prebid's fields to its column, as in `{"adUnitCode": "slot"}`; or a list, if the names
            are the same.
        max_rules: The all-wildcard rule included. 100 is the limit of Prebid Server (Go).
        currency: That of the floors. By default the log's, if it names one, and otherwise USD.
        price_scale: Multiplies the log's prices into CPM, such as 1000 for prices per impression.
        skip_rate: The percentage of auctions left without floors, as a control arm.
        overwrite: Whether to replace a file that is there.
        **columns: As for `evaluate`.

    Returns:
        What the rules earn beside the full model, in the columns reserves, auctions, revenue, share_of_oracle and
        fill_rate. The rows for a held-out fifth of the log are the ones to trust, and they include the best constant
        and no reserve.
    """
    keys = {"max_rules": max_rules, "currency": currency, "price_scale": price_scale, "skip_rate": skip_rate}
    return _to_rules("prebid", policy, path, log, fields, keys, overwrite, columns)


@speaks_python
def to_ad_manager(
    policy: Policy | str | Path,
    path: str | Path,
    log: Frame | str | Path,
    fields: Fields | None = None,
    *,
    max_rules: int = 200,
    price_scale: float = 1.0,
    skip_rate: int = 0,
    overwrite: bool = False,
    **columns: Any,
) -> pl.DataFrame:
    """Write a ladder of pricing rules for Google Ad Manager, and the page's script that picks a rung.

    Args:
        policy: A `Policy`, or the folder of a run.
        path: The folder to write.
        log: The auctions on which the rules are chosen: a frame or a path.
        fields: The columns that the rules may use. By default, the policy's first labels.
        max_rules: The rungs of the ladder. A network may have 200 pricing rules.
        price_scale: Multiplies the log's prices into CPM.
        skip_rate: The percentage of requests left without floors, as a control arm.
        overwrite: Whether to replace files that are there.
        **columns: As for `evaluate`.

    Returns:
        As `to_prebid`.
    """
    keys = {"max_rules": max_rules, "price_scale": price_scale, "skip_rate": skip_rate}
    return _to_rules("ad_manager", policy, path, log, fields, keys, overwrite, columns)


@speaks_python
def to_table(
    policy: Policy | str | Path,
    path: str | Path,
    log: Frame | str | Path,
    fields: Fields | None = None,
    *,
    max_rules: int = 100,
    overwrite: bool = False,
    **columns: Any,
) -> pl.DataFrame:
    """Write a table of rules, each with a value or `*` for each field, and a reserve. The first that matches applies.

    Args:
        policy: A `Policy`, or the folder of a run.
        path: The file to write, whose ending gives its format: `.csv`, `.json` or `.parquet`.
        log: The auctions on which the rules are chosen: a frame or a path.
        fields: The columns that the rules may use. By default, the policy's first labels.
        max_rules: The all-wildcard rule included.
        overwrite: Whether to replace a file that is there.
        **columns: As for `evaluate`.

    Returns:
        As `to_prebid`.
    """
    return _to_rules("table", policy, path, log, fields, {"max_rules": max_rules}, overwrite, columns)


def _to_rules(
    format_name: str,
    policy: Policy | str | Path,
    path: str | Path,
    log: Frame | str | Path,
    fields: Fields | None,
    keys: Mapping[str, Any],
    overwrite: bool,
    columns: Mapping[str, Any],
) -> pl.DataFrame:
    out = Path(path).expanduser()
    with collect_notes(), keys_of_call(columns, **keys):
        given = {key: value for key, value in keys.items() if value is not None}
        settings = ExportSettings.parse({"format": format_name, "fields": fields, **given})
        exported, frame = for_log(as_policy(policy, "policy").on_host(), log, columns)
        checked = export_rules(exported, frame, settings, out, overwrite).checked
        note(checked.headline)
        return checked.comparison
