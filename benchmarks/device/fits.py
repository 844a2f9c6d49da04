"""Training and predicting, on lots with 10 numbers and 4 labels."""

import copy
import subprocess
import sys
import tempfile
import time
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

import reserve_torch as rt
from benchmarks import peers
from benchmarks.device.figures import Figure
from benchmarks.revenue import share
from benchmarks.timing import median_seconds
from benchmarks.whole_fit import PRICED_ROWS, columns_of, numbers_and_labels
from reserve_torch.data.spec import DataSpec
from reserve_torch.features.loader import Batches
from reserve_torch.fitting.run import context_for, make_problem, read_for
from reserve_torch.fitting.settings import parse_settings
from reserve_torch.losses import GammaLoss, SmoothedLoss
from reserve_torch.models import MLP, Demand
from reserve_torch.models.ramps import with_ramps
from reserve_torch.training.objectives import Likelihood, Revenue
from reserve_torch.training.stage import Stage
from reserve_torch.training.trainer import quiet_lightning

MILLION = 1_000_000
EPOCHS = 16
SMALL_SIZES = (10_000, 50_000)
FIRST_FIT = """
import sys, time, warnings
import reserve_torch as rt
from benchmarks.whole_fit import columns_of, numbers_and_labels
warnings.simplefilter("ignore")
log = numbers_and_labels(int(sys.argv[1]))
fit = rt.fit
start = time.perf_counter()
fit(log, **columns_of(log), trainer={"accelerator": sys.argv[2]})
print(time.perf_counter() - start)
"""

lots = lru_cache(maxsize=2)(numbers_and_labels)


def fit_on(device, log, **keys):
    return rt.fit(log, **columns_of(log), **keys, trainer={"accelerator": device})


def fit_1m(machine):
    yield whole_fit(machine, machine.size(MILLION))


def fit_10m(machine):
    yield whole_fit(machine, machine.size(10 * MILLION))


def whole_fit(machine, auctions):
    """From a frame to the reserves of further rows, with all tuning."""
    log = lots(auctions + machine.size(PRICED_ROWS))
    train, test = log[:auctions], log[auctions:]
    shares = {}

    def ours():
        policy = fit_on(machine.device, train).to(machine.device)
        shares["ours"] = share(policy.predict(test), test)

    def lightgbm():
        shares["LightGBM"] = share(peers.lightgbm(train, test, columns_of(log)), test)

    seconds = median_seconds(ours, lightgbm, rounds=1, warm_up=False)
    notes = f"{shares['ours']:.2f}% of the oracle, against {shares['LightGBM']:.2f}%"
    return Figure(f"default fit, {auctions:,} rows", *seconds, "tuned LightGBM", notes)


def small(machine):
    """The first fit of a new process, which pays for starting CUDA. `accelerator=auto` goes by these."""

    def first_fit(auctions, device):
        return float(subprocess.check_output([sys.executable, "-c", FIRST_FIT, str(auctions), device]))

    for auctions in sorted(set(map(machine.size, SMALL_SIZES))):
        seconds = [first_fit(auctions, device) for device in (machine.device, "cpu")]
        yield Figure(f"first default fit of a process, {auctions:,} rows", *seconds, "on the CPU")


def command(machine):
    """From a Parquet file to a run folder, with the imports, the test auctions and the report."""
    auctions = machine.size(10 * MILLION)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.parquet")
        lots(auctions + machine.size(PRICED_ROWS))[:auctions].write_parquet(path)
        keys = [f"data.path={path}", "data.top_bid=top_bid", "data.second_bid=second_bid", f"out={folder}/run"]
        program = [sys.executable, "-m", "reserve_torch", "train", f"trainer.accelerator={machine.device}", *keys]
        start = time.perf_counter()
        subprocess.run(program, check=True, capture_output=True)
        yield Figure(f"reserve-torch train, {auctions:,} rows", time.perf_counter() - start)


def predict(machine):
    """From a frame to an array of reserves, with the checks, the encoding and the copies."""
    rows = machine.size(10 * MILLION)
    log = lots(rows + machine.size(PRICED_ROWS))[:rows]
    for model in ("demand", "mlp"):
        on_cpu = fit_on(machine.device, log[: machine.size(MILLION)], model=model)
        on_device = copy.deepcopy(on_cpu).to(machine.device)
        found = []

        def timed(policy, found=found):
            policy.predict(log[:PRICED_ROWS])
            return lambda: found.append(policy.predict(log))

        seconds = median_seconds(timed(on_device), timed(on_cpu), rounds=1, warm_up=False)
        np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-9)
        yield Figure(f"predict, {model}, {rows:,} rows", *seconds, "on the CPU")


class PlainModule(LightningModule):
    """The same network, loss, batches and fused AdamW, with Lightning taking each step."""

    def __init__(self, model, objective):
        super().__init__()
        self.model = model
        self.objective = objective

    def on_train_epoch_start(self):
        self.objective.start_epoch(self.model, self.current_epoch)

    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return batch

    def training_step(self, batch, index):
        return self.objective.loss(self.model, batch)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), self.model.settings.lr, fused=True)


def step(machine):
    """A whole stage over its steps, so with the shuffling, each capture, and each epoch's callbacks."""
    frame = lots(machine.size(MILLION))
    settings = parse_settings({"trainer": {"accelerator": machine.device}}, DataSpec(**columns_of(frame)))
    log = read_for(settings, frame)
    context = context_for(log, settings)
    problem = make_problem(log, log.slice(0, 100), settings, context)
    sample = problem.train.sample
    batches = Batches(problem.train, problem.train.usual_batch_size(context.device), 0, context.device)

    ramps = with_ramps(sample.numeric)
    demand = Demand.for_data(problem.layout, sample, pieces=len(ramps))
    demand.trunk.pieces.place(ramps)
    mlp = MLP.for_data(problem.layout, sample, weight_decay=0.05)
    cases = {"demand network": (demand, Stage("demand", EPOCHS, objective=Likelihood(sample)))}
    for loss in (SmoothedLoss(), GammaLoss()):
        stage = Stage(loss.name, EPOCHS, loss=loss, objective=Revenue(problem.mechanism, sample, loss))
        cases[f"MLP, {loss.name} loss"] = (mlp, stage)

    def ours(model, stage):
        problem.run(copy.deepcopy(model), stage, problem.train)

    def plain(model, stage):
        with quiet_lightning():
            plugins = [LightningEnvironment()]
            trainer = Trainer(accelerator=machine.device, devices=1, max_epochs=EPOCHS, barebones=True, plugins=plugins)
            trainer.fit(PlainModule(copy.deepcopy(model), stage.objective), batches)

    for name, case in cases.items():
        seconds = median_seconds(partial(ours, *case), partial(plain, *case), rounds=1)
        a_step = [time / (EPOCHS * len(batches)) for time in seconds]
        yield Figure(f"a step of {batches.size:,} rows, {name}", *a_step, "eager Lightning")
