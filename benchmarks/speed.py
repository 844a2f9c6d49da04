"""`make bench`: each hot path beside its baseline. Name some benchmarks to run only those. `device/` is for a GPU."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

import reserve_torch as rt
from benchmarks import baselines
from benchmarks.timing import median_seconds, print_table, save
from reserve_torch.data.reader import read_log
from reserve_torch.data.spec import DataSpec
from reserve_torch.fitting.run import make_problem
from reserve_torch.fitting.settings import parse_settings
from reserve_torch.gradients import Arm, bid_truncation, naive_demand
from reserve_torch.losses import SmoothedLoss
from reserve_torch.models import MLP
from reserve_torch.simulation import AdMarket, FirstPriceMarket, GaussianMarket
from reserve_torch.solvers import best_reserve, online
from reserve_torch.solvers.dc import LinearProblem
from reserve_torch.training.context import RunContext
from reserve_torch.training.objectives import Revenue
from reserve_torch.training.settings import TrainerSettings
from reserve_torch.training.stage import Stage
from reserve_torch.training.trainer import quiet_lightning

BATCH = 4096


class StockModule(LightningModule):
    """The same network and loss, with the same fused loss and optimiser."""

    def __init__(self):
        super().__init__()
        self.loss = SmoothedLoss()
        self.network = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))

    def training_step(self, batch, index):
        x, top, second = batch
        return self.loss(1 + self.network(x)[:, 0], top, second).mean()

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), fused=True)


def train(rows=128 * BATCH, epochs=4, rounds=5):
    """32 features, a 64x64 MLP, batches of 4,096."""
    log = read_log(
        DataSpec(**GaussianMarket.columns, stream=False),
        GaussianMarket(auctions=rows + 100, dimensions=32).log(),
    )
    context = RunContext(TrainerSettings(batch_size=BATCH))
    problem = make_problem(log.slice(0, rows), log.slice(rows, rows + 100), parse_settings({}, log.spec), context)
    sample = problem.train.sample
    tensors = (
        sample.numeric,
        (sample.top / sample.top.median()).float(),
        (sample.second / sample.top.median()).float(),
    )
    model, stage = (
        MLP.for_data(problem.layout, sample, weight_decay=0.01),
        Stage("bench", epochs, objective=Revenue(problem.mechanism, problem.train.sample, SmoothedLoss())),
    )

    def bare_loop():
        module = StockModule()
        optimizer = module.configure_optimizers()
        for _ in range(epochs):
            for index in torch.randperm(rows).split(BATCH):
                optimizer.zero_grad()
                module.training_step([tensor.index_select(0, index) for tensor in tensors], 0).backward()
                optimizer.step()

    def stock_loader():
        """Whole batches by one index, which is many times as fast as a DataLoader's default of row by row."""
        batches = BatchSampler(RandomSampler(range(rows)), BATCH, drop_last=False)
        with quiet_lightning():
            loader = DataLoader(TensorDataset(*tensors), batch_size=None, sampler=batches)
            Trainer(accelerator="cpu", devices=1, max_epochs=epochs, barebones=True).fit(StockModule(), loader)

    ours, bare, stock = median_seconds(
        lambda: problem.run(model, stage, problem.train), bare_loop, stock_loader, rounds=rounds
    )
    yield "train_vs_bare_loop", "rows", epochs * rows / ours, epochs * rows / bare
    yield "train_vs_dataloader", "rows", epochs * rows / ours, epochs * rows / stock


def compiled():
    """A whole `fit` of the demand model on 200,000 auctions with numbers, compiling included."""
    log, keys = GaussianMarket(auctions=200_000, dimensions=8).log(), GaussianMarket.columns | {"model": "demand"}

    def fit_once(is_compiled):
        torch.compiler.reset()
        rt.fit(log, **keys, trainer={"accelerator": "cpu", "max_epochs": 6, "patience": 6, "compile": is_compiled})

    ours, theirs = median_seconds(lambda: fit_once(True), lambda: fit_once(False), rounds=1, warm_up=False)
    yield "compiled_vs_eager", "fits", 1 / ours, 1 / theirs


def constant():
    rng = np.random.default_rng(0)
    top = rng.lognormal(size=10_000_000)
    second = top * rng.random(len(top))

    def plain_sweep():
        tops, seconds = np.sort(top), np.sort(second)
        under, above = np.searchsorted(seconds, tops), np.append(seconds[::-1].cumsum()[::-1], 0)
        return tops[(tops * (under - np.arange(len(tops))) + above[under]).argmax()]

    ours, sort = median_seconds(lambda: best_reserve(top, second), plain_sweep)
    assert best_reserve(top, second) == plain_sweep()
    yield "constant_vs_numpy", "auctions", len(top) / ours, len(top) / sort


def gradients():
    generator, floor = torch.Generator().manual_seed(0), torch.linspace(0.1, 0.8, 10_000, dtype=torch.float64)
    low, high = ((r, FirstPriceMarket().bids(r[:, None].expand(-1, 50), generator)) for r in (0.9 * floor, 1.1 * floor))

    def batched():
        arms = Arm(*low), Arm(*high)
        estimate = bid_truncation(*arms) + naive_demand(*arms)
        return torch.stack([estimate.value, estimate.error], 1)

    def loop():
        return baselines.numpy_gradients(*(tensor.numpy() for tensor in (*low, *high)))

    np.testing.assert_allclose(batched(), loop(), atol=1e-9)
    ours, theirs = median_seconds(batched, loop, rounds=51)
    yield "gradients_vs_numpy", "segments", len(floor) / ours, len(floor) / theirs


def online_learner():
    many, few = baselines.online_inputs(50_000), baselines.online_inputs(50_000)
    ours, theirs = median_seconds(lambda: online.learn(*many), lambda: baselines.numpy_online(*few))
    yield "online_vs_numpy", "auctions", 50_000 / ours, 50_000 / theirs


def dc_inputs(auctions):
    """The features, the two bids, and a random start."""
    frame = GaussianMarket(auctions=auctions).log()
    x = torch.tensor(frame.drop("top_bid", "second_bid").to_numpy())
    top, second = (torch.tensor(frame[name].to_numpy()) / 10 for name in ("top_bid", "second_bid"))
    start = torch.randn(x.shape[1], dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return x, top, second, start


def dc():
    """8,000 x 200. Both take three DC steps from the same start, since the QP solver needs minutes for more."""
    x, top, second, start = dc_inputs(8000)
    objectives = {}

    def solve(with_qp):
        problem = LinearProblem(x, top, second)
        step = baselines.qp_step(problem) if with_qp else None
        objectives[with_qp] = problem.minimise(start, 1.0, 4.0, max_steps=3, convex_step=step)[1][-1]

    ours, theirs = median_seconds(lambda: solve(False), lambda: solve(True), rounds=1, warm_up=False)
    gap = objectives[False] / objectives[True] - 1
    print(f"The DC objectives differ by {gap:.3%}.")
    assert abs(gap) < 0.005
    yield "dc_vs_qp", "fits", 1 / ours, 1 / theirs


def read():
    """A clean CSV to typed columns. Ours also checks each row and puts the auctions in time order."""
    with tempfile.TemporaryDirectory() as folder:
        path, rows = Path(folder, "log.csv"), 2_000_000
        AdMarket(auctions=rows).log().write_csv(path)
        spec = DataSpec(**AdMarket.columns, path=str(path))
        ours, theirs = median_seconds(
            lambda: read_log(spec),
            lambda: pl.read_csv(path).with_columns(pl.col("time").str.to_datetime("%Y-%m-%dT%H:%M:%S%.f")),
        )
    yield "read_vs_polars", "rows", rows / ours, rows / theirs


BENCHMARKS = (train, compiled, constant, gradients, online_learner, dc, read)

if __name__ == "__main__":
    benchmarks = [run for run in BENCHMARKS if run.__name__ in sys.argv] or BENCHMARKS
    results = [result for run in benchmarks for result in run()]
    table = [
        [name, f"{ours:,.4g} {unit}/s", f"{theirs:,.4g}", f"{ours / theirs:.3g}"]
        for name, unit, ours, theirs in results
    ]
    print_table(["benchmark", "ours", "baseline", "ratio"], table)
    save("bench.json", {name: ours / theirs for name, _, ours, theirs in results})
