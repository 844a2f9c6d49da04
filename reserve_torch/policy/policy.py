"""A trained policy: from a frame of features to reserves."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl
import torch
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat
from torch import Tensor

from reserve_torch._core.devices import HOST, find_device
from reserve_torch._core.options import Options
from reserve_torch.data.io.chunk import BadRows, Chunk, Request, fold
from reserve_torch.data.io.sources import Frame, read_frame
from reserve_torch.data.io.times import TimeForm
from reserve_torch.data.log import Log
from reserve_torch.data.rows import ReadingHints, RowChecker
from reserve_torch.data.sketch import Sketch
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.features.batch import Batch, Requests
from reserve_torch.features.columns.base import single_value
from reserve_torch.features.encoder import EncodedRow, Encoder
from reserve_torch.mechanisms import Mechanism
from reserve_torch.models.base import ReserveModel
from reserve_torch.models.curves.base import Curves
from reserve_torch.policy.bounds import Bounds
from reserve_torch.policy.comparison import Comparison
from reserve_torch.policy.files import write_policy
from reserve_torch.policy.folder import ResultsFolder
from reserve_torch.policy.profile import LogProfile
from reserve_torch.policy.reading import read_currencies, read_floors, read_quality, read_rows
from reserve_torch.policy.timeless import mean_where_timeless

_REMEMBERED_ROWS = 100_000
_CURVE_STEPS = 20
"""A default curve takes this many steps up to a row's own reserve, and as many beyond it."""


class Provenance(Options):
    """What later verdicts and exports need to know of the training run."""

    seen: Sketch | None = None
    """A fingerprint of the run's auctions, by which a later log is known to hold some of them."""
    chose_auction: bool = False
    """Whether the user named the kind of auction, and did not just get the default."""
    currency: str | None = None
    profile: LogProfile | None = None
    """What its log looked like. Policies of versions 1 and 2 have none, and nor has a floor experiment's."""
    capped_share: float = 0.0
    """The share of its lots whose value to the seller was above `max_reserve`."""
    choices: dict[str, Any] = {}  # noqa: RUF012
    """Its model, loss and solver as they were asked for, which `init` takes over."""
    seen_earlier: tuple[Sketch, ...] = ()
    """`seen` of the last few runs that it went on from."""

    def has_learnt_from(self, log: Log) -> bool:
        """Whether the log is known to hold auctions of this run, or of one that it went on from."""
        return any(sketch.is_in(log) for sketch in (self.seen, *self.seen_earlier) if sketch is not None)


class _AskedReserves(Options):
    """Checks the `reserves` of `Policy.curves`."""

    reserves: tuple[NonNegativeFloat, ...] = Field(min_length=1)


@dataclass(eq=False, repr=False)
class Policy:
    """Sets reserves. Get one from `reserve_torch.fit` or `reserve_torch.load`.

    `predict`, `curves`, `save`, `to`, `device`, `metrics` and `features` are public; the other members are the
    toolkit's own.

    >>> import reserve_torch as rt
    >>> log = {"slot": ["home", "news"] * 200, "bid": [4.0, 1.5] * 200}
    >>> policy = rt.fit(log, top_bid="bid", model="segments")
    >>> policy.features
    ('slot',)
    >>> policy.predict({"slot": ["news", "home"]}).tolist()
    [1.5, 4.0]
    """

    model: ReserveModel
    encoder: Encoder
    spec: DataSpec
    mechanism: Mechanism
    bounds: Bounds = field(default_factory=Bounds)
    constant: float = 0.0
    """The best constant reserve on the training auctions, as a baseline."""
    metrics: dict[str, Any] = field(default_factory=dict)
    """What the run earned on held-out auctions, its baselines and its verdict, under the keys of `metrics.json`."""
    keeps_floors: bool = False
    """Whether a request keeps the floor that it comes with. A request must then have one."""
    provenance: Provenance = field(default_factory=Provenance)
    recent_constants: tuple[float, ...] = ()
    """The best constants on the latest parts of a timed log, which may be harder to beat than `constant`."""

    def __post_init__(self) -> None:
        # In float64 a reserve depends neither on the batch around it nor on the runtime that serves it.
        self.model.double().eval().requires_grad_(False)
        self._remembered: dict[EncodedRow, float] = {}

    def __repr__(self) -> str:
        return f"Policy(auction={self.mechanism.name!r}, model={self.model.name!r}, features={list(self.features)})"

    @property
    def features(self) -> tuple[str, ...]:
        """The names of the columns that `predict` needs: the model's features, and that of the seller's value.

        `predict` also reads `data.time` if the model follows the time, `data.quality` if the run has one, and
        `data.floor` if it keeps the logged floors.
        """
        names = list(self.encoder.columns.features)
        if self.spec.value_column:
            names.append(self.spec.value_column)
        return tuple(dict.fromkeys(names))

    @property
    def device(self) -> torch.device:
        """Where the model runs. It is the CPU until `to` moves it, wherever it was trained."""
        return self.model.multiple.device

    def to(self, device: str | torch.device) -> Self:
        """Run the model on `device` from now on, in `predict`, `curves` and `reserve_torch.evaluate`.

        They take and return the same as before. Saving and exporting give the same files from any device.

        Args:
            device: "cpu", "cuda", a numbered GPU such as "cuda:1", or a `torch.device`.

        Returns:
            The policy itself.

        Raises:
            InputError: If this machine has no such device.
        """
        self.model.to(find_device(device))
        return self

    def on_host(self) -> Self:
        """The policy itself if it is on the CPU, and otherwise a copy that is. It is for code that reads the model."""
        if self.device == HOST:
            return self
        return replace(self, model=copy.deepcopy(self.model).cpu())

    def predict(self, frame: Frame) -> NDArray[np.float64]:
        """A reserve for each row, within the run's `min_reserve` and `max_reserve`.

        Unseen labels and missing features are allowed, but a batch that is unlike the training log gets a
        `ReserveWarning` that names the column. One request is served fastest as a dict of plain values.

        Args:
            frame: A pandas or Polars frame, a dict of columns or a list of records, that has the `features`. Where
                each bidder has a reserve of their own, a row is one bidder in one auction.

        Returns:
            Reserves of shape (rows,), in the log's units. With `data.rates`, those are the units of the rates,
            whatever the currency of a row.

        Raises:
            InputError: If one of the `features` is not there, or has a value that cannot be read; or if the rows
                name a currency that is not the run's and has no rate.
        """
        if type(frame) is dict and self._needs_only_features and not self._may_name_another_currency(frame):
            row = self.encoder.encode_one(frame)
            if row is not None:
                return np.array([self._reserve_of_row(row)])
        comparison = Comparison(self)
        reserves = self.predict_chunk(*self.read(frame), comparison)
        comparison.warn()
        return reserves

    def curves(self, frame: Frame, reserves: Sequence[float] | None = None) -> pl.DataFrame:
        """The chance of a sale and the expected revenue against the reserve.

        Args:
            frame: As for `predict`.
            reserves: The reserves to try on each row. By default, 41 from 0 to twice the row's own.

        Returns:
            Each row's reserves in turn, in the columns row, reserve, fill and revenue. With a seller value,
            revenue counts it for an unsold lot. Both are null at a floor beyond those that a first-price log tried.

        Raises:
            InputError: If the model sets reserves without estimating a curve. `model="demand"` estimates one.
        """
        comparison = Comparison(self)
        curves = self.curves_of_chunk(*self.read(frame), comparison, reserves)
        comparison.warn()
        return curves

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the policy to `folder`. A kill at any point leaves the policy that was there, or this one.

        Args:
            folder: Where to write `policy.json` and the weights; `reserve_torch.load` opens it.
            overwrite: Whether to replace a run that is there. Its report, metrics and exports go with it.

        Raises:
            InputError: If `folder` is a file, or holds a run that is not to be overwritten.
        """
        results = ResultsFolder(Path(folder))
        with results.claimed():
            if results.holds_results() and not overwrite:
                raise InputError(f"{folder} already holds a run. Choose another folder, or pass overwrite=True.")
            self.write(results.staged)
            results.publish()

    def write(self, folder: Path) -> None:
        """Write the policy's two files to a folder that the caller has claimed."""
        write_policy(folder, self.describe(), self.model.state_dict())

    def describe(self) -> dict[str, Any]:
        """All but the weights, as plain data."""
        return {
            "auction": self.mechanism.describe(),
            "model": self.model.describe(),
            "bounds": self.bounds.model_dump(),
            "constant": self.constant,
            "recent_constants": self.recent_constants,
            "data": self.spec.columns_only().model_dump(mode="json", exclude_none=True),
            "metrics": self.metrics,
            "keeps_floors": self.keeps_floors,
            "provenance": self.provenance.model_dump(mode="json"),
            "encoder": self.encoder.model_dump(mode="json"),
        }

    @property
    def currency(self) -> str:
        """What the reserves are in, for a message."""
        return self.provenance.currency or "the units of the training log"

    @property
    def time_form(self) -> TimeForm:
        """How the training log wrote its times."""
        level = self.encoder.level
        profile = self.provenance.profile
        are_dates = level is None or level.is_calendar
        return TimeForm(are_dates if self.encoder.reads_time else None, None if profile is None else profile.day_first)

    def read(self, frame: Frame) -> tuple[Chunk, RowChecker]:
        """The columns of `frame` that the policy can use, and a checker for their rows."""
        names = [*self.features, self.spec.time, self.spec.quality]
        if self.keeps_floors:
            names.append(self.spec.floor)
        currency_columns = [self.spec.currency or "currency", *filter(None, [self._found_currency_column])]
        chunk = read_frame(frame, Request(list(filter(None, names)), optional=currency_columns))
        return chunk, self.checker(self.spec, BadRows())

    def checker(self, spec: DataSpec, bad: BadRows) -> RowChecker:
        """A checker for requests that are written as `spec` says."""
        return RowChecker(spec, self.encoder.columns, bad, ReadingHints(self._found_currency_column, self.time_form))

    def predict_chunk(self, chunk: Chunk, checker: RowChecker, comparison: Comparison) -> NDArray[np.float64]:
        """`predict`, for one chunk of a file. Its rows are added to the `comparison`, which has yet to warn."""
        reserves = self.reserves(self._requests(chunk, checker, comparison))
        quality = read_quality(chunk, checker, self.spec.quality)
        return np.asarray((reserves / quality).numpy())

    def curves_of_chunk(
        self, chunk: Chunk, checker: RowChecker, comparison: Comparison, reserves: Sequence[float] | None
    ) -> pl.DataFrame:
        """`curves`, for one chunk of a file."""
        requests = self._requests(chunk, checker, comparison)
        quality = read_quality(chunk, checker, self.spec.quality)[:, None]
        if reserves is None:
            tried = self._around_own_reserves(requests, quality)
        else:
            asked = _AskedReserves.parse({"reserves": np.atleast_1d(reserves).tolist()}).reserves
            tried = torch.tensor(asked, dtype=torch.float64).expand(len(requests.codes), -1)
        revenue, fill = self.curves_at(requests, tried * quality)
        columns = {
            "row": torch.arange(len(tried))[:, None].expand_as(tried),
            "reserve": tried,
            "fill": fill.clamp(0, 1),
            "revenue": revenue,
        }
        return pl.DataFrame({name: values.flatten().numpy() for name, values in columns.items()}).fill_nan(None)

    def batch(self, auctions: pl.DataFrame) -> Batch:
        """Checked auctions, encoded for scoring: in float64, with their prices as logged."""
        return self.mechanism.prepare(self.encoder.batch(auctions, np.float64))

    def reserves(self, requests: Requests) -> Tensor:
        """The reserves of encoded requests, of shape (rows,) and within the bounds. Both are on the host."""
        if self.keeps_floors and requests.floor is not None:
            return self.bounds.apply(requests.per_reserve(requests.floor))
        requests = replace(requests, numeric=requests.numeric.double())
        reserve = self._model_reserves(requests)
        reserve = mean_where_timeless(reserve, requests, self.encoder, lambda timed, _: self._model_reserves(timed))
        return self.bounds.apply(reserve, self.mechanism.lowest_reserve(requests))

    def curves_at(self, requests: Requests, reserves: Tensor) -> Curves:
        """The seller's payoff and the fill, for `reserves` of shape (rows, K) in the log's units, on the host."""

        def curves_of(timed: Requests, rows: Tensor) -> Tensor:
            return torch.stack(self._model_curves(timed, reserves[rows]), -1)

        curves = torch.stack(self._model_curves(requests, reserves), -1)
        return Curves(*mean_where_timeless(curves, requests, self.encoder, curves_of).unbind(-1))

    def _model_reserves(self, requests: Requests) -> Tensor:
        return self.model.predict(requests.for_model_on(self.device)).cpu()

    def _model_curves(self, requests: Requests, reserves: Tensor) -> Curves:
        level = 1.0 if requests.level is None else requests.per_reserve(requests.level)[:, None]
        curves = self.model.curves_at(requests.for_model_on(self.device), (reserves / level).to(self.device))
        revenue = curves.revenue.cpu()
        fill = curves.fill.cpu()
        unsold_value: Tensor | float = 0.0
        if requests.value is not None:
            unsold_value = requests.per_reserve(requests.value)[:, None] * (1 - fill)
        return Curves(revenue * level + unsold_value, fill)

    def _around_own_reserves(self, requests: Requests, quality: Tensor) -> Tensor:
        """For each row, even steps from 0 to twice its reserve. A typical price stands in for a reserve of 0."""
        own = self.reserves(requests)
        typical_price = float(self.metrics.get("revenue") or self.constant or 1)
        own = own.where(own > 0, typical_price)
        multiples = torch.arange(2 * _CURVE_STEPS + 1, dtype=torch.float64) / _CURVE_STEPS
        return own[:, None] / quality * multiples

    def _requests(self, chunk: Chunk, checker: RowChecker, comparison: Comparison) -> Requests:
        rows = read_rows(chunk, checker, self.encoder, self.spec.time)
        comparison.add(rows)
        currencies = read_currencies(chunk, checker)
        comparison.add_currencies(currencies, checker.spec.rates, checker.prices.currency_column(chunk))
        requests = self.encoder.requests(rows)
        if self.keeps_floors:
            requests.floor = read_floors(chunk, checker, str(self.spec.floor))
        return requests

    @property
    def _found_currency_column(self) -> str | None:
        profile = self.provenance.profile
        return None if profile is None else profile.currency_column

    @property
    def _needs_only_features(self) -> bool:
        """Whether the encoder's columns can read all that a request needs, so that one row may skip the full reader."""
        spec = self.spec
        if self.keeps_floors or spec.quality or spec.date_format or spec.seller_value is not None:
            return False
        # Without a feature, nothing would show that a dict holds just one row.
        return bool(self.encoder.feature_columns)

    def _may_name_another_currency(self, request: dict[str, Any]) -> bool:
        """Whether one request has a field of currencies that holds anything but the run's own code."""
        own = self.provenance.currency
        if own is None:
            return False
        names = {fold(name) for name in ("currency", self.spec.currency, self._found_currency_column) if name}
        return any(single_value(request, name) != own for name in request if fold(str(name)) in names)

    def _reserve_of_row(self, row: EncodedRow) -> float:
        """One request's reserve. Requests repeat, so it is remembered, unless the model goes on learning."""
        reserve = self._remembered.get(row)
        if reserve is None:
            reserve = self._run_model_on(row)
            if len(self._remembered) >= _REMEMBERED_ROWS:
                self._remembered.clear()
            if not self.model.keeps_learning:
                self._remembered[row] = reserve
        return min(max(reserve, self.bounds.min_reserve), self.bounds.cap)

    def _run_model_on(self, row: EncodedRow) -> float:
        numbers, codes = row
        device = self.device
        with torch.inference_mode():
            numeric = torch.tensor([numbers], dtype=torch.float64, device=device)
            reserve: float = self.model(numeric, torch.tensor([codes], dtype=torch.long, device=device)).item()
        if math.isfinite(reserve):
            return reserve
        # The usual path knows what to serve in its place.
        requests = Requests(torch.tensor([numbers]), torch.tensor([codes], dtype=torch.long))
        return self.reserves(requests).item()
