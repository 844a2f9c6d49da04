"""Time and peak memory of whole commands on large logs: `python -m benchmarks.scale [stream] [bidders]`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import print_table


def run(folder: Path, *arguments: str) -> tuple[float, float]:
    """Seconds and GiB."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "reserve_torch", *arguments, "overwrite=true"],
        cwd=folder,
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def compare(folder: Path, market: list[str], auctions: int, commands: dict[str, list[str]]) -> None:
    measured = {name: [] for name in commands}
    for size in (auctions // 10, auctions):
        run(folder, "simulate", *market, f"market.auctions={size}", "out=log.parquet")
        for name, command in commands.items():
            measured[name].append(run(folder, *command, "data.path=log.parquet"))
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


if __name__ == "__main__":
    for benchmark in (bidders, stream):
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                benchmark(Path(scratch))
