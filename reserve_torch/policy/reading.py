"""Reading what a policy needs from a chunk of requests: features, times, present floors and bidders' qualities."""

import polars as pl
import torch
from torch import Tensor

from reserve_torch._core.messages import warn
from reserve_torch.data.currencies import currency_codes
from reserve_torch.data.io.chunk import Chunk
from reserve_torch.data.io.numbers import read_numbers
from reserve_torch.data.prices import PriceReader
from reserve_torch.data.rows import RowChecker
from reserve_torch.data.schema import FLOOR
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.features.encoder import Encoder


def read_rows(chunk: Chunk, checker: RowChecker, encoder: Encoder, time: str | None) -> pl.DataFrame:
    """The checked features, for the encoder. Warns if the column `time` is missed."""
    has_time = encoder.reads_time and chunk.find(str(time)) is not None
    if encoder.calendar and not has_time:
        warn(f"There is no column {time!r}, so reserves are set for an unknown hour and weekday.")
    return checker.features(chunk, has_time)


def read_currencies(chunk: Chunk, checker: RowChecker) -> set[str]:
    """The currencies that the requests name: in a column, or by the signs of the prices that have been read."""
    codes = set(checker.prices.currencies)
    name = checker.prices.currency_column(chunk)
    if name is not None and chunk.find(name):
        codes.update(currency_codes(chunk.column(name).unique()).drop_nulls())
    return codes


def read_floors(chunk: Chunk, checker: RowChecker, name: str) -> Tensor:
    """The floors that the requests come with, and 0 where one is missing."""
    if chunk.find(name) is None:
        raise InputError(
            f"This run keeps the logged floors, since no model beat them, and there is no column {name!r} to take "
            "them from. Add it; or to serve a model in their place, train with model=demand."
        )
    spec = checker.spec
    if spec.rates:
        reader = PriceReader(DataSpec(floor=name, currency=spec.currency, rates=spec.rates))
        floors = reader.read(chunk, read_numbers(chunk, [name], spec.decimal))[FLOOR]
    else:
        floors = _numbers(chunk, checker, name).fill_null(0.0)
    return torch.from_numpy(floors.to_numpy(writable=True))


def read_quality(chunk: Chunk, checker: RowChecker, name: str | None) -> Tensor:
    """Each bidder's quality, or a single 1 if the run has no such column.

    A model's reserve applies to bid × quality, so the reserve on the bid itself is that divided by the quality.
    """
    if name is None:
        return torch.ones(1, dtype=torch.float64)
    quality = _numbers(chunk, checker, name)
    is_unusable = quality.fill_null(0) <= 0
    if is_unusable.any():
        where = chunk.where(is_unusable.arg_true()[0])
        raise InputError(f"{where}, column {name!r}: a bidder's reserve needs a quality above 0.")
    return torch.from_numpy(quality.to_numpy(writable=True))


def _numbers(chunk: Chunk, checker: RowChecker, name: str) -> pl.Series:
    return read_numbers(chunk, [name], checker.spec.decimal)[name].values
