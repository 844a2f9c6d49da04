"""Time and peak memory of whole commands on large logs: `python -m benchmarks.scale [stream] [bidders] [live]`."""

import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import reserve_torch as rt
from benchmarks.timing import print_table
from reserve_torch.simulation.publishers import Publisher


def run(folder: Path, *arguments: str) -> tuple[float, float]:
    """Seconds and GiB."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "reserve_torch", *arguments],
        cwd=folder,
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def compare(folder: Path, market: list[str], auctions: int, commands: dict[str, list[str]]) -> None:
    measured = {name: [] for name in commands}
    for size in (auctions // 10, auctions):
        run(folder, "simulate", *market, f"market.auctions={size}", "out=log.parquet", "overwrite=true")
        for name, command in commands.items():
            measured[name].append(run(folder, *command, "data.path=log.parquet", "overwrite=true"))
    rows = [
        [
            name,
            *(f"{seconds:.0f} s, {memory:.2f} GiB" for seconds, memory in (small, large)),
            f"{large[0] / small[0]:.1f}",
        ]
        for name, (small, large) in measured.items()
    ]
    print_table(["command", f"{auctions // 10:,} auctions", f"{auctions:,} auctions", "time ratio"], rows)


def stream(folder: Path) -> None:
    train = ["train", "data.top_bid=top_bid", "data.second_bid=second_bid", "data.time=time", "out=run"]
    commands = {
        "train solver=online": [*train, "solver=online"],
        "train": train,
        "predict": ["predict", "run=run", "out=reserves.parquet"],
    }
    compare(folder, ["market=ads"], 20_000_000, commands)


def bidders(folder: Path) -> None:
    train = [
        "train",
        "data.auction_id=auction",
        "data.bid=bid",
        "data.bidder=bidder",
        "data.features=[]",
        "model=constant",
        "out=run",
    ]
    commands = {f"train auction={rule}": [*train, f"auction={rule}"] for rule in ("lazy", "eager")}
    compare(folder, ["market=bidders", "market.bidders=1000"], 1_675_000, commands)


def write_day(folder: Path, day: int) -> None:
    site = Publisher(auctions=5_000_000, units=420).open(day)
    served = rt.FloorExperiment.load(folder / "live/state.json").assign(site.requests())
    served.with_columns(bid=site.bids(served["floor"].to_numpy())).write_csv(folder / "day.csv")


def live(folder: Path) -> None:
    run(folder, "experiment", "start=0.3", "fields=[unit,device,country]", "out=live")
    rows = []
    for day in range(3):
        # A child's peak memory starts from its parent's, so this process stays small.
        with get_context("spawn").Pool(1) as pool:
            pool.apply(write_day, (folder, day))
        seconds, memory = run(folder, "experiment", "data.path=day.csv", "out=live")
        state = (folder / "live/state.json").stat().st_size / 2**20
        rows.append([day + 1, f"{seconds:.0f} s, {memory:.2f} GiB", f"{state:.1f} MiB"])
    print_table(["day of 5M auctions in 10,080 segments", "experiment", "state.json"], rows)


if __name__ == "__main__":
    for benchmark in (live, bidders, stream):
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                benchmark(Path(scratch))
