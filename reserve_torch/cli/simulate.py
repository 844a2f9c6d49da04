"""`reserve-torch simulate`: a log drawn from a simulated market."""

from collections.abc import Sequence

from pydantic import Field

from reserve_torch._core.keys import warn_unused
from reserve_torch._core.options import Options
from reserve_torch._core.output import new_files
from reserve_torch._core.storage import check_table_name, write_table
from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.simulation import build_market


class _DrawSettings(Options):
    seed: int = Field(ge=0)


def run(job: Job) -> None:
    """Write the log to `out`, and print the keys with which `train` can read it."""
    market = build_market(job.config["market"])
    out = job.out
    check_table_name(out)
    used_auction_keys = ["auction.ctr"] if market.name == "search" else []
    warn_unused("auction.", why="it is for training; see market.*", but=used_auction_keys)

    settings = _DrawSettings.parse(job.pick("seed"))
    with new_files([out], job.overwrite) as (staged,):
        rows = write_table(staged, market.pieces(settings.seed))

    arguments = " ".join(_as_argument(key, columns) for key, columns in market.data_keys.items())
    console.say(f"Wrote {rows:,} rows from the '{market.name}' market to {out}. Read it with:\n  {arguments}")


def _as_argument(key: str, columns: str | Sequence[str]) -> str:
    """A `data.*` key as it is typed in a shell, where the brackets of a list need quotes."""
    if isinstance(columns, str):
        return f"data.{key}={columns}"
    return f"'data.{key}=[{','.join(columns)}]'"
