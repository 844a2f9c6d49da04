"""Kills, full disks, distributed runs and installs, with real processes."""

import os
import re
import resource
import signal
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import psutil
import pytest

import reserve_torch as rt
from reserve_torch.simulation import AdMarket

ROOT = Path(__file__).parents[2]
PROGRAM = [sys.executable, "-m", "reserve_torch"]
LOOPBACK = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def start(*arguments, **options):
    return subprocess.Popen(
        [*PROGRAM, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process, status=0):
    output = process.communicate(timeout=300)[0]
    assert process.returncode == status, output
    assert "Traceback" not in output
    return output


def stop_when(process, is_ready, stop):
    deadline = time.monotonic() + 200
    while not is_ready():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()[0]
        time.sleep(0.01)
    process.send_signal(stop)


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_stopped_run_resumes_to_the_same_model(cli, data_keys, log, tmp_path, stop, status):
    keys = (
        "train",
        *data_keys,
        "model=demand",
        "model.members=1",
        "trainer.max_epochs=12",
        "trainer.patience=12",
        "trainer.checkpoint_seconds=0",
    )
    # A shell starts background jobs with SIGINT ignored, and children inherit that.
    process = start(*keys, "out=run", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    stop_when(process, lambda: any(tmp_path.glob("run/.partial/checkpoints-*/*.safetensors")), stop)
    finish(process, status)
    assert "Resumed demand from its checkpoint" in cli(*keys, "out=run").err
    cli(*keys, "out=whole")
    assert [path.name for path in tmp_path.glob("run/weights-*")] == [
        path.name for path in tmp_path.glob("whole/weights-*")
    ]
    assert not (tmp_path / "run/.partial").exists()


def test_a_killed_study_resumes(cli, data_keys, tmp_path):
    keys = "tune", *data_keys, "model=linear", "trainer.max_epochs=3", "trials=5", "out=run"
    process = start(*keys)
    stop_when(process, lambda: "Trial 1" in process.stdout.readline(), signal.SIGKILL)
    finish(process, -9)
    assert "Resumed the study" in cli(*keys).err
    assert len(pl.read_csv(tmp_path / "run/trials.csv").filter(pl.col("state") != "interrupted")) == 5


@pytest.mark.parametrize(
    "arguments",
    [
        ["train", "model=segments", "market.auctions=2000", "out=run"],
        ["simulate", "out=log.csv"],
        ["predict", "run=run", "data.path=log.csv", "out=earlier.parquet"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_a_full_disk_leaves_the_earlier_files_whole(cli, data_keys, tmp_path, arguments):
    cli("train", *data_keys, "model=constant", "out=run")
    (tmp_path / "earlier.parquet").write_text("earlier")

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file() and "logs" not in path.parts}

    before = contents()
    process = start(
        *arguments,
        "overwrite=true",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000)),
    )
    assert re.search("File too large|is the disk full", finish(process, status=1))
    assert contents() == before


def test_a_kill_while_saving_leaves_a_whole_policy(log, columns, tmp_path):
    policies = [rt.fit(log, **columns, model=model) for model in ("constant", "segments")]
    for name, policy in zip("ab", policies, strict=True):
        policy.save(tmp_path / name)
    script = (
        "import itertools, os, pathlib, signal, sys, reserve_torch as rt\n"
        "a, b, replace = rt.load('a'), rt.load('b'), pathlib.Path.replace\n"
        "for last in range(2):\n"
        "    a.save(str(last))\n"
        "    if os.fork() == 0:\n"
        "        calls = itertools.count()\n"
        "        pathlib.Path.replace = lambda *paths: os.kill(os.getpid(), 9) if next(calls) == last "
        "else replace(*paths)\n"
        "        b.save(str(last), overwrite=True)\n"
        "    assert os.wait()[1] == 9\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=120)
    for folder in "01":
        assert np.array_equal(rt.load(tmp_path / folder).predict(log), policies[0].predict(log))


def test_two_processes_on_uneven_shards_agree_with_one(cli, metrics, tmp_path):
    frame = AdMarket(auctions=130_000).log()
    (tmp_path / "shards").mkdir()
    for number, (first, stop) in enumerate([(0, 100_000), (100_000, 101_000), (101_000, 130_000)]):
        frame[first:stop].write_parquet(tmp_path / "shards" / f"{number}.parquet")
    keys = (
        "train",
        "data.path=shards",
        "data.top_bid=top_bid",
        "data.second_bid=second_bid",
        "data.time=time",
        "data.test=0.4",
        "model=linear",
        "trainer.max_epochs=3",
    )
    output = finish(start(*keys, "trainer=ddp", "trainer.accelerator=cpu", "out=two", env=LOOPBACK))
    assert output.count("The gain is real") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["shards", "two"]
    cli(*keys, "out=one")
    one, two, test = metrics("one"), metrics("two"), frame[-52_000:]
    for key in ("auctions", "revenue_no_reserve", "revenue_constant", "revenue_oracle"):
        assert two[key] == pytest.approx(one[key], rel=1e-12)
    assert two["revenue"] == pytest.approx(one["revenue"], rel=0.01)
    reserve = rt.load(tmp_path / "two").predict(test)
    replayed = np.where(reserve <= test["top_bid"].to_numpy(), np.maximum(reserve, test["second_bid"].to_numpy()), 0)
    assert two["revenue"] == pytest.approx(replayed.mean(), rel=1e-12)


def test_a_bad_row_in_one_process_stops_both_with_one_message(cli, data_keys, tmp_path):
    (tmp_path / "more.csv").write_text("slot,size,score,b1,b2\nhome,1x1,1,-3,0\n")
    keys = "train", *data_keys[1:], "data.path=*.csv", "trainer=ddp", "trainer.accelerator=cpu", "out=run"
    assert finish(start(*keys, env=LOOPBACK), status=2).count("more.csv, line 2, column 'b1'") == 1


def test_the_wheel_trains_in_any_folder(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    where = subprocess.check_output(
        [sys.executable, "-c", "import reserve_torch; print(reserve_torch.__file__)"],
        cwd=tmp_path,
        env=environment,
        text=True,
    )
    assert where.startswith(str(tmp_path))
    assert "The gain is real" in finish(
        start("train", "model=constant", "market.auctions=3000", cwd=tmp_path, env=environment)
    )


def test_two_torchrun_nodes_agree_with_one_process_and_resume_when_one_is_killed(cli, metrics, tmp_path):
    frame = AdMarket(auctions=12_000).log()
    (tmp_path / "shards").mkdir()
    for number, part in enumerate((frame[:11_000], frame[11_000:])):
        part.write_parquet(tmp_path / "shards" / f"{number}.parquet")
    # With labels alone, the linear model's slopes get no gradient.
    keys = ["train", "data.path=shards", "data.top_bid=top_bid", "data.second_bid=second_bid", "data.time=time"]
    keys += ["data.features=[slot]", "model=linear", "trainer.accelerator=cpu", "trainer.checkpoint_seconds=0"]

    def nodes():
        with socket.create_server(("127.0.0.1", 0)) as free:
            place = ["--master-addr", "127.0.0.1", "--master-port", str(free.getsockname()[1])]
        launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes", "2", *place, "--node-rank"]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": LOOPBACK}
        return [
            subprocess.Popen([*launch, rank, *PROGRAM[1:], *keys, "trainer.num_nodes=2", "out=two"], **options)
            for rank in "01"
        ]

    leader, other = nodes()
    # Signal 0 only waits here. The worker is a child of the node's agent.
    stop_when(leader, lambda: any(tmp_path.glob("two/.partial/checkpoints-*/*.safetensors")), 0)
    for process in [*(agent := psutil.Process(other.pid)).children(recursive=True), agent]:
        process.kill()
    other.communicate()
    assert "error: Another process of this run has stopped" in leader.communicate(timeout=200)[0]

    leader, other = nodes()
    assert "Resumed linear" in finish(leader)
    # An agent whose leader has already left logs a traceback of its own.
    assert "error: " not in other.communicate(timeout=100)[0]
    assert other.returncode == 0
    cli(*keys, "out=one")
    assert metrics("two")["revenue_oracle"] == pytest.approx(metrics("one")["revenue_oracle"], rel=1e-12)
    assert metrics("two")["revenue"] == pytest.approx(metrics("one")["revenue"], rel=0.02)


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "4"},
        {"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "4", "SLURM_PROCID": "2"},
        {"RANK": "2", "WORLD_SIZE": "4"},
    ],
    ids=" ".join,
)
def test_one_process_trains_and_speaks_within_a_larger_job(cli, data_keys, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert "Verdict: " in cli("train", *data_keys, "model=linear", "trainer.max_epochs=1", "out=run").out


@pytest.mark.parametrize("keys", [{}, {"plugins": []}, {"gradient_clip_val": 1.0}], ids=str)
def test_one_process_does_not_look_for_mpi(log, columns, monkeypatch, keys):
    def without_its_library():
        raise RuntimeError("cannot load MPI library")

    monkeypatch.setattr("lightning.fabric.plugins.environments.MPIEnvironment.detect", without_its_library)
    policy = rt.fit(log, **columns, model="linear", trainer={"max_epochs": 1} | keys)
    assert policy.metrics["model"] == "linear"


def test_a_mistyped_column_is_reported_before_pytorch_is_imported(data_keys, tmp_path):
    script = "import sys; sys.modules['torch'] = None; from reserve_torch.cli import main; main(sys.argv[1:])"
    command = [sys.executable, "-c", script, "train", *data_keys, "data.time=tiem", "out=run"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 2
    assert "has no column 'tiem'. Did you mean 'time'?" in result.stderr
