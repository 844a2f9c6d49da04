"""Every command, model and kind of auction, on the device and on the CPU. The checks run side by side."""

import io
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import polars as pl
from matplotlib import pyplot

from benchmarks.device.figures import Figure
from benchmarks.revenue import IPINYOU_FEATURES
from reserve_torch.cli import main

SEEDS = (0, 1, 2)
SEED_DEVIATIONS = 2
LEAST_NOISE = 0.01
"""Revenue may differ from the CPU's by so many standard deviations of one seed's, or else by this share."""
SIMULATED_AUCTIONS = 20_000
MOST_WORKERS = 14
"""Each holds a CUDA context, of about half a gigabyte."""

BF16 = "+trainer.precision=bf16-mixed"
MODELS = [
    *(f"model={name}" for name in ("auto", "constant", "segments", "linear", "mlp", "kernel", "demand")),
    "model=demand model.bumps=0",
    "model=mlp loss=gamma",
    "solver=dc",
    "solver=online",
    *(f"model={name} {BF16}" for name in ("auto", "kernel")),
]
AUCTION = "data.top_bid=top_bid data.second_bid=second_bid"
BIDS = "data.auction_id=auction data.bid=bid"
SIMULATED = {
    "ads": ("market=ads", f"{AUCTION} data.features=[slot,device] data.time=time"),
    "floored ads": ("market=ads market.floor=1", f"{AUCTION} data.features=[slot,device] data.floor=floor"),
    "bidders": ("market=bidders", f"{BIDS} data.bidder=bidder data.features=[slot,device]"),
    "search": ("market=search", f"{BIDS} data.features=[keyword]"),
    "random floors": ("market=first_price", "data.top_bid=bid data.floor=floor data.features=[segment]"),
}
"""For each log: how to simulate it, and its columns."""
LABELS = ",".join(IPINYOU_FEATURES)
REAL = {
    "ipinyou": f"data.top_bid=price data.time=time data.features=[{LABELS}] data.categorical=[{LABELS}]",
    "hotel": "data.top_bid=rate data.time=arrival",
    "ebay": "data.auction_id=auctionid data.bid=bid data.bidder=bidder data.features=[item,auction_type]",
    "timber": "data.auction_id=auctionid data.bid=actual_bid data.features=[adv_value,volume_total_1,hhi]",
}
KINDS_OF_AUCTION = [
    ("floored ads", "model=auto"),
    ("bidders", "auction=lazy"),
    ("bidders", "auction=eager"),
    ("bidders", f"auction=eager model=mlp {BF16}"),
    ("search", "auction=gsp"),
    ("random floors", "auction=first_price"),
    ("ads", "auction=first_price auction.response=mixture"),
    ("ebay", "auction=eager"),
    ("timber", "auction=first_price auction.response=equilibrium"),
]
FIELDS = {
    "ads": "slot",
    "floored ads": "slot",
    "search": "keyword",
    "random floors": "segment",
    "ipinyou": "slot",
    "hotel": "room",
}
"""What a rule table is made on."""


def checks(machine):
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        jobs = all_jobs(machine, Path(folder))
        with workers() as pool:
            names = {}
            for number, (name, (check, job)) in enumerate(jobs.items()):
                names[pool.submit(run, check, job, Path(folder, str(number)))] = name
            for future in as_completed(names):
                results[names[future]] = future.result()
                print(names[future], "FAILED" if "error" in future.result() else "passed", file=sys.stderr, flush=True)
        results["every run opens without a GPU"] = open_without_a_gpu(Path(folder))

    failures = {name: result["error"] for name, result in results.items() if "error" in result}
    gaps = [result["gap"] for result in results.values() if "gap" in result] or [np.nan]
    notes = (
        f"{len(results) - len(failures)} of {len(results)} pass; revenue against the CPU's is "
        f"{statistics.mean(gaps):+.2%} in the mean, from {min(gaps):+.2%} to {max(gaps):+.2%}"
    )
    yield Figure("checks", notes=notes, details=results)
    for name, error in failures.items():
        yield Figure(name, notes=f"FAILED: {error.strip().splitlines()[-1][:200]}", has_failed=True)


def all_jobs(machine, folder):
    """Each check's function and job, under its name."""
    logs = prepare_logs(machine, folder)
    main_logs = [log for log in ("ipinyou", "hotel") if log in logs] or ["ads"]
    wanted = [(check, main_logs[-1], "model=mlp") for check in (resume, grid, tune)]
    wanted += [(train_and_serve, log, keys) for keys in MODELS for log in main_logs]
    wanted += [(train_and_serve, log, keys) for log, keys in KINDS_OF_AUCTION if log in logs]
    return {
        f"{check.__name__}: {log}, {keys}": (check, Job(machine.device, log, logs[log].split(), keys.split()))
        for check, log, keys in wanted
    }


def prepare_logs(machine, folder):
    """The `data.*` keys of each log that there is."""
    logs = {}
    for number, (name, (market, columns)) in enumerate(SIMULATED.items()):
        path = folder / f"{number}.csv"
        command("simulate", *market.split(), f"market.auctions={machine.size(SIMULATED_AUCTIONS)}", f"out={path}")
        logs[name] = f"data.path={path} {columns}"
    for name, columns in REAL.items():
        if machine.logs and (path := machine.logs.resolve() / f"{name}.csv").exists():
            logs[name] = f"data.path={path} {columns}"
    return logs


@contextmanager
def workers():
    """Fresh processes of one thread each."""
    count = min(os.cpu_count(), MOST_WORKERS)
    one_thread = {"OMP_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}
    with patch.dict(os.environ, one_thread), ProcessPoolExecutor(count, get_context("spawn")) as pool:
        yield pool


class Job(NamedTuple):
    device: str
    log: str
    data_keys: list[str]
    keys: list[str]

    def training(self, device):
        return [*self.data_keys, *self.keys, f"trainer.accelerator={device}"]


def run(check, job, folder):
    """The check's figures, or its error."""
    folder.mkdir()
    try:
        # Drawing the reports' charts would take most of the time, and has nothing to do with the device.
        with chdir(folder), patch.object(pyplot.Figure, "savefig"):
            return check(job) or {}
    except Exception:
        return {"error": traceback.format_exc()}


def command(*words):
    output = io.StringIO()
    try:
        with redirect_stdout(output), redirect_stderr(output):
            main(words)
    except SystemExit:
        raise RuntimeError(f"{' '.join(words)}\n{output.getvalue()}") from None


def revenue_of(run_folder):
    return json.loads(Path(run_folder, "metrics.json").read_text())["revenue"]


def revenues(keys, name):
    """What a run earns with each seed."""
    for seed in SEEDS:
        command("train", *keys, f"seed={seed}", f"out={name}-{seed}")
    return [revenue_of(f"{name}-{seed}") for seed in SEEDS]


def revenues_on_the_cpu(job):
    """Half precision is held against full precision."""
    return revenues([key for key in job.training("cpu") if key != BF16], "cpu")


def train_and_serve(job):
    """The device earns what the CPU does, and sets the same reserves with the same run."""
    ours = revenues(job.training(job.device), "run")
    theirs = revenues_on_the_cpu(job)
    gap = statistics.mean(ours) / statistics.mean(theirs) - 1
    noise = max(statistics.stdev(ours), statistics.stdev(theirs)) / statistics.mean(theirs)
    assert abs(gap) <= max(SEED_DEVIATIONS * noise, LEAST_NOISE), f"The device earns {ours}, and the CPU {theirs}."

    path = job.data_keys[0]
    for name, device in (("ours", job.device), ("theirs", "cpu")):
        command("predict", "run=run-0", path, f"device={device}", f"out={name}.parquet")
        command("evaluate", "run=run-0", path, f"device={device}", f"out={name}")
    reserves = [pl.read_parquet(f"{name}.parquet")["reserve"] for name in ("ours", "theirs")]
    np.testing.assert_allclose(*reserves, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(revenue_of("ours"), revenue_of("theirs"), rtol=1e-6)
    if job.log in FIELDS:
        command("export", "run=run-0", "format=table", path, f"fields=[{FIELDS[job.log]}]")
    if job.keys == ["model=auto"] and find_spec("onnxscript"):
        command("export", "run=run-0", "format=onnx")
    return {"gap": gap, "noise": noise, "device": ours, "cpu": theirs}


def grid(job):
    command("train", "-m", *job.training(job.device), "loss=smoothed,gamma", "out=grid")
    assert revenue_of("grid/0") != revenue_of("grid/1")


def tune(job):
    command("tune", *job.training(job.device), "trials=6", "out=run-0")
    states = pl.read_csv("run-0/trials.csv")["state"]
    assert set(states) <= {"complete", "pruned"}, states


def resume(job):
    """A run that is stopped after its first checkpoint goes on from it, and earns about what an unbroken one does."""
    keys = ["train", *job.training(job.device), "trainer.checkpoint_seconds=0"]
    process = subprocess.Popen([sys.executable, "-m", "reserve_torch", *keys, "out=run-0"], stderr=subprocess.DEVNULL)
    while process.poll() is None and not any(Path("run-0").glob(".partial/checkpoints-*/*.safetensors")):
        time.sleep(0.01)
    process.send_signal(signal.SIGTERM)
    assert process.wait() != 0, "The run was not stopped in time."

    command(*keys, "out=run-0")
    assert "Resumed" in Path("run-0/metrics.json").read_text()
    command(*keys, "out=unbroken")
    np.testing.assert_allclose(revenue_of("run-0"), revenue_of("unbroken"), rtol=0.05)


def open_without_a_gpu(folder):
    """Loading a run also prices a request with it."""
    script = "import sys, reserve_torch as rt; [*map(rt.load, sys.argv[1:])]"
    runs = [path.parent for path in folder.glob("*/run-0/policy.json")]
    without_a_gpu = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    result = subprocess.run([sys.executable, "-c", script, *runs], env=without_a_gpu, capture_output=True, text=True)
    return {"error": result.stderr} if result.returncode else {"runs": len(runs)}
