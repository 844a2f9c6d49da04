import json
import re

import optuna
import polars as pl
import pytest
import yaml
from wandb.proto import wandb_internal_pb2

from reserve_torch.cli.catalog import CONFIGS


def test_a_grid_ranks_its_jobs_and_outlives_a_failed_one(cli, data_keys, metrics):
    result = cli("train", "-m", *data_keys, "model=constant,segments", "min_reserve=0,-1", "out=grid", status=2)
    ranked = re.findall(r"^ +(\d): ", result.out.partition("best first")[2], re.MULTILINE)
    assert ranked == ["2", "0", "1", "3"]
    assert [metrics(f"grid/{job}")["model"] for job in (0, 2)] == ["constant", "segments"]
    assert "2 job(s) failed" in result.err


def test_tune_survives_failed_trials_goes_on_and_keeps_the_test_rows_from_them(cli, data_keys, log, metrics, tmp_path):
    keys = (
        *data_keys,
        "data.time=time",
        "model=segments",
        "sampler=random",
        "search.model.min_auctions.low=-900",
        "search.model.min_auctions.log=false",
    )
    cli("tune", *keys, "trials=5", "out=run")
    first = pl.read_csv(tmp_path / "run/trials.csv")
    assert set(first["state"]) == {"complete", "fail"}
    assert metrics()["validation_revenue"] == pytest.approx(first["validation_revenue"].max())
    assert "Resumed the study after 5" in cli("tune", *keys, "trials=7", "out=run", "overwrite=true").err
    assert pl.read_csv(tmp_path / "run/trials.csv")[:5].equals(first)

    log.with_columns(b1=pl.col("b1") * (1 + 9 * (pl.int_range(pl.len()) >= 1200))).write_csv(tmp_path / "log.csv")
    cli("tune", *keys, "trials=5", "out=other")
    assert pl.read_csv(tmp_path / "other/trials.csv").equals(first)


def test_tune_prunes_weak_trials_and_leaves_given_keys_alone(cli, data_keys, tmp_path):
    cli(
        "tune",
        *data_keys,
        "model=linear",
        "model.link=identity",
        "search.model.lr.low=1e-6",
        "trainer.max_epochs=5",
        "sampler=random",
        "trials=10",
        "out=run",
    )
    trials = pl.read_csv(tmp_path / "run/trials.csv")
    assert "pruned" in trials["state"]
    assert {"linear.lr", "loss.alpha"} < set(trials.columns) - {"linear.link"} == set(trials.columns)


@pytest.mark.parametrize(
    "arguments",
    [
        ["trainer.max_epochs=1", "trials=4"],
        ["model=constant", "folds=3", "trials=2"],
        ["solver=online", "sampler=cmaes", "trials=4"],
        ["model=kernel", "model.landmarks=16", "solver=dc", "trials=2"],
        ["model=mlp", "loss=gamma", "trainer.max_epochs=1", "trials=2"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_tune_covers_each_kind_of_fit(cli, data_keys, tmp_path, arguments):
    cli("tune", *data_keys, *arguments, "out=run")
    assert set(pl.read_csv(tmp_path / "run/trials.csv")["state"]) == {"complete"}


@pytest.mark.parametrize("model", ["model=auto", "model=linear"])
def test_cmaes_draws_from_its_own_generations(cli, data_keys, model):
    cli("tune", *data_keys, model, "sampler=cmaes", "trials=4", "trainer.max_epochs=1", "out=run")
    (study,) = optuna.get_all_study_names("sqlite:///run/study.db")
    trials = optuna.load_study(study_name=study, storage="sqlite:///run/study.db").trials
    # The first has the user's settings, and the second shows which numbers there are to search.
    assert all("cma:generation" in trial.system_attrs for trial in trials[2:])


def wandb_records(folder):
    """The offline log is in LevelDB's format: blocks of 32 KiB, and a 7-byte header before each piece."""
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    data, position, pieces = path.read_bytes(), 7, b""
    while position + 7 <= len(data):
        if (room := 2**15 - position % 2**15) < 7:
            position += room
            continue
        size, kind = int.from_bytes(data[position + 4 : position + 6], "little"), data[position + 6]
        pieces, position = pieces + data[position + 7 : position + 7 + size], position + 7 + size
        if kind in (1, 4):
            yield wandb_internal_pb2.Record.FromString(pieces)
            pieces = b""


def test_wandb_gets_a_run_for_each_job_closed_on_failure_too(cli, data_keys, tmp_path, monkeypatch):
    for name in ("CACHE", "DATA", "CONFIG"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / "wandb-home"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    keys = *data_keys, "model=linear", "trainer.max_epochs=2", "logger=wandb", "logger.offline=true"
    cli("train", "-m", *keys, "data.validation=0.2,0.9999", "out=grid", status=2)
    good, bad = (list(wandb_records(tmp_path / "grid" / job)) for job in "01")

    def of_kind(records, kind):
        return [getattr(record, kind) for record in records if record.HasField(kind)]

    config = {item.key: json.loads(item.value_json) for item in of_kind(good, "run")[0].config.update}
    assert config["model"]["name"] == "linear"
    logged = {item.key or item.nested_key[0] for row in of_kind(good, "history") for item in row.item}
    assert {
        "linear/loss",
        "linear/validation_revenue",
        "revenue",
        "lift_ci_low",
        "plots/Reserves and bids",
    } < logged
    (artifact,) = of_kind(good, "artifact")
    assert "policy.json" in {entry.path for entry in artifact.manifest.contents}
    assert [of_kind(records, "exit")[0].exit_code for records in (good, bad)] == [0, 1]
    assert of_kind(good, "run")[0].run_id != of_kind(bad, "run")[0].run_id


def test_the_wandb_sweep_file_names_real_keys(cli):
    sweep = yaml.safe_load((CONFIGS / "wandb_sweep.yaml").read_text())
    fixed = [word for word in sweep["command"] if "=" in word]
    drawn = [
        f"{key}={span['min'] if 'min' in span else span['values'][0]}" for key, span in sweep["parameters"].items()
    ]
    assert yaml.safe_load(cli("train", *fixed, *drawn, "--cfg", "job").out)["logger"]["name"] == "wandb"
