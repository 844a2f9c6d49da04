"""What a release stored must open in every later one. Never regenerate these samples: add new ones beside them."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
import torch

import reserve_torch as rt
from reserve_torch._core.storage import read_versioned
from reserve_torch.models import Layout
from reserve_torch.training import ReserveModule

SAMPLES = Path(__file__).parent / "samples" / "v1"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
LOG = pl.read_csv(SAMPLES / "log.csv")
KEYS = "data.path=log.csv", "data.top_bid=top_bid", "data.second_bid=second_bid", "data.features=[slot,viewability]"
SECOND = SAMPLES.with_name("v2")
EXPECTED_2 = json.loads((SECOND / "expected.json").read_text())
REQUESTS = pl.read_csv(SECOND / "requests.csv")
THIRD = SAMPLES.with_name("v3")
EXPECTED_3 = json.loads((THIRD / "expected.json").read_text())


class Net(torch.nn.Module):
    def __init__(self, layout):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.BatchNorm1d(len(layout.numeric)), torch.nn.Linear(len(layout.numeric), 1)
        )

    def forward(self, numeric, codes):
        return self.layers(numeric)[:, 0]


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


def test_an_unfinished_study_resumes(cli, tmp_path):
    shutil.copy(SAMPLES / "log.csv", tmp_path)
    shutil.copytree(SAMPLES / "study", tmp_path / "run")
    assert "Resumed the study after 2" in cli("tune", "model=segments", "trials=3", *KEYS, "out=run").err


@pytest.mark.parametrize("folder", ["v1/interrupted", "interrupted/second-release", "interrupted/third-release"])
def test_an_unfinished_run_of_an_earlier_release_starts_again_and_says_so(cli, metrics, tmp_path, folder):
    shutil.copy(SAMPLES / "log.csv", tmp_path)
    shutil.copytree(SAMPLES.parent / folder, tmp_path / "run")
    assert "starts afresh" in " ".join(cli("train", "model=linear", *KEYS, "out=run").err.split())
    cli("train", "model=linear", *KEYS, "out=fresh")
    assert metrics("run")["revenue"] == metrics("fresh")["revenue"]


def test_a_demand_network_with_bumps_sets_the_reserves_that_it_did():
    folder = SAMPLES.with_name("bumps-v3")
    expected = json.loads((folder / "expected.json").read_text())
    assert rt.load(folder / "run").predict(LOG[:12]) == pytest.approx(expected)


def test_results_keep_their_keys(cli, metrics, tmp_path):
    shutil.copy(SAMPLES / "log.csv", tmp_path)
    cli("train", *KEYS, "model=constant", "out=run")
    assert read_versioned(SAMPLES / "metrics.json", "metrics", 1).keys() <= metrics().keys()
    cli("plan", "rounds=1000", "bidders=5", "slots=2")
    assert read_versioned(SAMPLES / "plan.json", "plan", 1) == pytest.approx(
        json.loads((tmp_path / "plan.json").read_text())
    )


@pytest.mark.parametrize("name", EXPECTED_2["policies"])
def test_a_policy_of_version_two_sets_the_reserves_that_it_did(name):
    policy = rt.load(SECOND / "policies" / name, model=Net if name == "custom" else None)
    assert policy.predict(REQUESTS) == pytest.approx(EXPECTED_2["policies"][name], rel=1e-5)


def test_a_pooled_experiment_keeps_its_arms_its_lift_and_its_logs():
    experiment = rt.FloorExperiment.load(SECOND / "experiment" / "state.json")
    with pytest.warns(rt.ReserveWarning, match="observed before"):
        experiment.observe(pl.read_csv(SECOND / "experiment" / "day.csv"))
    assert experiment.propose()["floor"].to_list() == pytest.approx(EXPECTED_2["arms"], rel=1e-5)
    assert experiment.metrics["lift"] == pytest.approx(EXPECTED_2["lift"])


def test_an_experiment_of_version_two_that_had_no_traffic_takes_a_report_as_total_revenue(tmp_path):
    stored = json.loads((SECOND / "experiment/state.json").read_text())
    stored["state"] |= {"logs": [], "receipts": [], "rounds": [{"share": 0.05}]}
    (tmp_path / "state.json").write_text(json.dumps(stored))
    experiment = rt.FloorExperiment.load(tmp_path / "state.json")

    arms = {"arm": ["control", "under"], "rung": [0.0, 0.3], "requests": [200, 3800], "impressions": [190, 3000]}
    report = pl.DataFrame(arms | {"revenue": [0.1, 2.0]}).with_columns(slot=pl.lit("top"), day=pl.lit("2026-03-01"))
    experiment.observe(report, force=True)
    assert experiment.metrics["measured"] == "paid"
    assert "other demand" not in experiment.metrics["untested"]


def test_a_lightning_checkpoint_gives_its_policy_and_a_later_one_is_refused(tmp_path):
    net = Net(Layout(numeric=("x",), labels={"slot": 3}))
    policy = ReserveModule.load_from_checkpoint(SECOND / "module.ckpt", model=net).policy()
    assert policy.predict(REQUESTS) == pytest.approx(EXPECTED_2["module"], rel=1e-5)
    torch.save(torch.load(SECOND / "module.ckpt") | {"reserve_torch": '{"version": 99}'}, tmp_path / "later.ckpt")
    with pytest.raises(rt.InputError, match="later release"):
        ReserveModule.load_from_checkpoint(tmp_path / "later.ckpt", model=net)


@pytest.mark.parametrize("stored", ["run", "module.ckpt"])
def test_a_policy_of_version_three_keeps_its_reserves_and_knows_its_log(stored):
    folder = SAMPLES.with_name("policy-v3")
    if stored == "run":
        policy = rt.load(folder / stored)
    else:
        net = Net(Layout(numeric=("kg",), labels={"kind": 3, "hour of time": 25, "weekday of time": 8}))
        policy = ReserveModule.load_from_checkpoint(folder / stored, model=net).policy()
    # The dates have the day first, as the log's had, and some are missing.
    requests = pl.read_csv(folder / "requests.csv")
    expected = json.loads((folder / "expected.json").read_text())
    assert policy.predict(requests) == pytest.approx(expected[stored], rel=1e-5)
    with pytest.warns(rt.ReserveWarning, match="'kg' is unlike"):
        policy.predict(pl.concat([requests] * 5).with_columns(pl.col("kg") * 1000))


@pytest.mark.filterwarnings("error::reserve_torch.errors.ReserveWarning")
def test_an_earlier_policy_prices_strange_requests_without_a_check():
    policy = rt.load(SAMPLES / "policies" / "segments")
    unseen = policy.predict(LOG[:1].with_columns(slot=pl.lit("new")))
    assert set(policy.predict(LOG.with_columns(slot=pl.lit("renamed")))) == set(unseen)


@pytest.mark.parametrize("name", EXPECTED_3["policies"])
def test_a_live_policy_sets_the_floors_that_it_did(name):
    floors = rt.load(THIRD / name).predict({"adUnitCode": ["top", "side", "new"]})
    assert floors == pytest.approx(EXPECTED_3["policies"][name])


def test_a_folder_of_version_three_keeps_its_floors_its_auctions_and_its_history(cli, metrics, tmp_path):
    shutil.copytree(THIRD / "experiment", tmp_path / "live")
    experiment = rt.FloorExperiment.load("live/state.json")
    assert experiment.floors == pytest.approx(EXPECTED_3["floors"], rel=0.05)
    assert experiment.metrics["lift"] == pytest.approx(EXPECTED_3["lift"])
    pl.read_csv(THIRD / "day.csv").head(200).write_csv("part.csv")
    assert "200 auction(s) observed before" in cli("experiment", "data.path=part.csv", "out=live").err
    cli("experiment", "undo=true", "out=live")
    assert metrics("live")["auctions"] == 300


def test_an_experiment_of_version_two_goes_on_learning_and_its_first_step_can_be_undone(cli, metrics, tmp_path):
    shutil.copytree(SECOND / "experiment", tmp_path / "live")
    experiment = rt.FloorExperiment.load("live/state.json")
    served = experiment.assign(pl.read_csv(SECOND / "experiment" / "day.csv").select(experiment.settings.features))
    served.with_columns(bid=pl.col("floor") + 0.1).write_csv("next.csv")
    cli("experiment", "data.path=next.csv", "out=live")
    assert metrics("live")["auctions"] == experiment.metrics["auctions"] + len(served)
    cli("experiment", "undo=true", "out=live")
    assert (tmp_path / "live/state.json").read_bytes() == (SECOND / "experiment" / "state.json").read_bytes()


def test_a_sites_folder_keeps_its_tests_its_other_demand_and_the_ids_of_its_records(cli):
    stored = SAMPLES.with_name("site-v3")
    expected = json.loads((stored / "expected.json").read_text())
    folder = Path(shutil.copytree(stored / "experiment", "live"))
    experiment = rt.FloorExperiment.load(folder / "state.json")
    assert experiment.floors == pytest.approx(expected["floors"])
    assert experiment.metrics["lift_ci"] == pytest.approx(expected["metrics"]["lift_ci"])
    assert experiment.metrics["held_segments"] == expected["metrics"]["held_segments"] != []
    assert experiment.state.audit.blocks
    served = rt.load(folder).predict({"adUnitCode": list(expected["floors"])})
    assert served == pytest.approx(list(expected["floors"].values()))

    (day,) = (folder / "collected").iterdir()
    shutil.copy(day, day.with_name("2026-03-01.log"))
    assert "90 were left out: 90 repeats an earlier record" in cli("experiment", "out=live").err


def test_a_run_of_version_4_keeps_its_reserves_its_fresh_rival_and_its_receipt(cli, tmp_path):
    folder = SAMPLES.with_name("policy-v4")
    expected = json.loads((folder / "expected.json").read_text())
    policy = rt.load(folder / "run")
    assert policy.predict({"slot": ["home", "video"]}).tolist() == expected["reserves"]
    later = {"day": [400, 401] * 20, "slot": ["home", "video"] * 20, "bid": [2.0, 3.0] * 20}
    assert rt.evaluate(policy, later)["revenue_constant"] == 2

    shutil.copytree(folder / "run", tmp_path / "run")
    rt.fit(later, top_bid="bid", model="constant").save("run", overwrite=True)
    assert not Path("run/rules.csv").exists()
