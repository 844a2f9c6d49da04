"""What a release stored must open in every later one. Never regenerate these samples: add new ones beside them."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import reserve_torch as rt
from reserve_torch.storage import read_versioned

SAMPLES = Path(__file__).parent / "samples" / "v1"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
LOG = pl.read_csv(SAMPLES / "log.csv")
KEYS = "data.path=log.csv", "data.top_bid=top_bid", "data.second_bid=second_bid", "data.features=[slot,viewability]"


@pytest.mark.parametrize("name", EXPECTED["policies"])
def test_a_policy_sets_the_reserves_that_it_did(name):
    assert rt.load(SAMPLES / "policies" / name).predict(LOG[:12]) == pytest.approx(EXPECTED["policies"][name])


def test_a_learner_goes_on_learning():
    learner = rt.OnlineLearner.load(SAMPLES / "policies" / "online").partial_fit(LOG)
    assert learner.predict(LOG[:12]) == pytest.approx(EXPECTED["learner"])


def test_an_experiment_keeps_its_floors_and_knows_its_logs():
    experiment = rt.FloorExperiment.load(SAMPLES / "experiment" / "state.json")
    assert experiment.propose()["floor"].to_list() == EXPECTED["arms"]
    with pytest.warns(rt.ReserveWarning, match="observed before"):
        experiment.observe(pl.read_csv(SAMPLES / "experiment" / "day.csv"))


@pytest.mark.parametrize(
    ("folder", "command", "message"),
    [
        ("interrupted", ["train", "model=linear"], "Resumed linear warm start from its checkpoint, after epoch 2"),
        ("study", ["tune", "model=segments", "trials=3"], "Resumed the study after 2"),
    ],
)
def test_unfinished_work_resumes(cli, tmp_path, folder, command, message):
    shutil.copy(SAMPLES / "log.csv", tmp_path)
    shutil.copytree(SAMPLES / folder, tmp_path / "run")
    assert message in cli(*command, *KEYS, "out=run").err


def test_results_keep_their_keys(cli, metrics, tmp_path):
    shutil.copy(SAMPLES / "log.csv", tmp_path)
    cli("train", *KEYS, "model=constant", "out=run")
    assert read_versioned(SAMPLES / "metrics.json", "metrics", 1).keys() <= metrics().keys()
    cli("plan", "rounds=1000", "bidders=5", "slots=2")
    assert read_versioned(SAMPLES / "plan.json", "plan", 1) == pytest.approx(
        json.loads((tmp_path / "plan.json").read_text())
    )
