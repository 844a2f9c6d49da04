"""Table 1 of Mohri and Muñoz Medina (2014), beside our models that are trained by gradient."""

import itertools
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from reserve_torch._core.findings import Findings, Table
from reserve_torch._core.messages import log as logger
from reserve_torch._core.messages import track
from reserve_torch.auctions import second_price_revenue
from reserve_torch.data.log import Log
from reserve_torch.fitting.run import context_for, make_problem, read_for, train
from reserve_torch.fitting.settings import with_choices
from reserve_torch.methods.replay.dc import linear_program, with_coefficients
from reserve_torch.methods.settings import Settings
from reserve_torch.models import Linear
from reserve_torch.simulation import GaussianMarket
from reserve_torch.studies.base import Study, findings_of_table

Row = Literal["ridge", "convex", "dc", "linear", "kernel", "mlp"]

_PUBLISHED_DC_GAINS = {0.5: 33.59, 1.0: 26.43, 1.5: 18.38, 2.0: 10.68}
_FITTED_ROWS = {
    "no features": {"model": "constant", "solver": "gradient"},
    "dc": {"model": "linear", "solver": "dc"},
    "linear": {"model": "linear", "solver": "gradient"},
    "kernel": {"model": "kernel", "solver": "gradient"},
    "mlp": {"model": "mlp", "solver": "gradient"},
}
"""The rows that `fit` makes. The others are the paper's baselines."""
_RIDGE_PENALTIES = (1e-3, 0.03, 1.0)
_CONVEX_ALPHAS = (0.1, 0.5, 1.0)
_CONVEX_NORM = 10.0


class MohriTable(Study):
    """The gain in % over the best constant, on Gaussian data with noise of each size in `sigmas`."""

    sigmas: tuple[NonNegativeFloat, ...] = Field(default=(0.5, 1.0, 1.5, 2.0), min_length=1)
    methods: tuple[Row, ...] = ("ridge", "convex", "dc", "linear", "kernel", "mlp")
    seeds: PositiveInt = 3
    auctions: int = Field(default=8000, ge=20)
    dimensions: PositiveInt = 200

    def run(self, base: Settings) -> Findings:
        # For each row and each sigma, the gain at each seed.
        gains: dict[str, dict[str, list[float]]] = {row: {} for row in ("no features", *self.methods)}
        data_sets = list(itertools.product(self.sigmas, range(base.seed, base.seed + self.seeds)))
        for sigma, seed in track(data_sets, "Data sets", len(data_sets)):
            log, settings = self._draw(sigma, seed, base)
            for row, cells in gains.items():
                gain = 100 * _gain(row, log, settings)
                cells.setdefault(f"{sigma:g}", []).append(gain)
                logger.info(f"σ = {sigma:g}, seed {seed}, {row}: {gain:+.1f}%")

        rows = [[row, *map(_mean_and_spread, cells.values())] for row, cells in gains.items()]
        rows.append(["DC, as published", *(str(_PUBLISHED_DC_GAINS.get(sigma, "")) for sigma in self.sigmas)])
        return findings_of_table(
            metrics={"gain_percent": gains},
            headline="The gain in % over the best constant reserve, on Gaussian data.",
            detail=(
                f"Mean and standard deviation over {self.seeds} seed(s), each with {self.auctions:,} auctions to learn "
                "from and as many to test on."
            ),
            table=Table(["Method", *(f"σ = {sigma:g}" for sigma in self.sigmas)], rows),
            assumption="The data is simulated as in Mohri and Muñoz Medina (2014).",
        )

    def _draw(self, sigma: float, seed: int, base: Settings) -> tuple[Log, Settings]:
        """One data set, half of it for testing, and the settings that read it."""
        market = GaussianMarket(sigma=sigma, auctions=2 * self.auctions, dimensions=self.dimensions, world=seed)
        features = tuple(f"x{i}" for i in range(self.dimensions))
        settings = replace(base, seed=seed, data=base.data.replace(**market.columns, features=features, test=0.5))
        return read_for(settings, market.log(seed)), settings


def _gain(row: str, log: Log, settings: Settings) -> float:
    if row not in _FITTED_ROWS:
        return _baseline_gain(row, log, settings)
    settings = with_choices(settings, **_FITTED_ROWS[row])
    run = train(log, settings, context_for(log, settings))
    return float(run.policy.metrics["lift_over_constant"])


def _baseline_gain(row: str, log: Log, settings: Settings) -> float:
    """The paper's baselines, solved exactly, with their one setting chosen on the validation auctions."""
    known, test = log.split(settings.data.test)
    problem = make_problem(*known.split(settings.data.validation), settings, context_for(log, settings))
    untrained = Linear.for_data(problem.layout, problem.train.sample)
    program = linear_program(problem, untrained, problem.train)
    if row == "ridge":
        solutions = [program.ridge(penalty) for penalty in _RIDGE_PENALTIES]
    else:
        solutions = [program.convex_surrogate(alpha, _CONVEX_NORM) for alpha in _CONVEX_ALPHAS]
    model = max((with_coefficients(untrained, weights) for weights in solutions), key=problem.revenue)

    held_out = problem.train.encode(test.collect())
    constant = problem.mechanism.best_constant(problem.train.encode(known.collect()))

    def revenue(reserve: Tensor) -> Tensor:
        return second_price_revenue(reserve, held_out.top, held_out.second).sum()

    return float(revenue(model.predict(held_out)) / revenue(held_out.top.new_tensor(constant)) - 1)


def _mean_and_spread(gains: list[float]) -> str:
    spread = np.std(gains, ddof=1) if len(gains) > 1 else 0.0
    return f"{np.mean(gains):.1f} ± {spread:.1f}"
