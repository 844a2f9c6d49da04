"""A rule table as a file of its own, for a server that takes the first row that matches."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from reserve_torch._core.storage import formulas_in, write_json, write_table
from reserve_torch.errors import InputError
from reserve_torch.export.rules import RuleTable


def check_table_format(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".json", ".parquet"):
        raise InputError(f"{path} must end in .csv, .json or .parquet.")


def write_rules(path: Path, fields: Sequence[str], table: RuleTable) -> None:
    """Write a row for each rule. A server must find each label as it is, so none is escaped."""
    rows = [[*(value or "*" for value in key), reserve] for key, reserve in table.rules.items()]
    rules = pl.DataFrame(rows, [*fields, "reserve"], orient="row")
    if path.suffix.lower() == ".json":
        write_json(path, rules.to_dicts())
        return
    if path.suffix.lower() == ".csv" and (formulas := formulas_in(rules)):
        raise InputError(
            f"A spreadsheet would run {formulas[0]!r} as a formula, and a server would miss it if it were escaped. "
            "Write this table to a .json or a .parquet file, which hold it exactly."
        )
    write_table(path, [rules])
