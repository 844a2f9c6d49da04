"""A policy on the pretend device: moving it there, and all that may then be done with it."""

import copy
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal

import reserve_torch as rt
from reserve_torch.export import to_ad_manager, to_onnx, to_prebid, to_table
from reserve_torch.features.batch import Batch
from reserve_torch.models import Linear
from reserve_torch.models.average import Average
from reserve_torch.models.curves.segment_demand import SegmentDemand
from tests.pretend_cuda import pretend_cuda

ONE_EPOCH = {"max_epochs": 1, "batch_size": 128, "refit": False}
without_a_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")


@pytest.fixture(scope="module")
def run(log, columns, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    rt.fit(log[:600], **columns, time="time", model="demand", trainer=ONE_EPOCH).save(folder)
    return folder


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "move",
    [lambda policy: policy.to("cuda"), lambda policy: policy.to(torch.device("cuda:0")), lambda p: p.model.cuda()],
    ids=["by name", "by device", "the model alone"],
)
def test_a_moved_policy_answers_on_the_host(run, log, move):
    # A frame, one request by the fast path, and requests without a time.
    requests = [log[:50], log.drop("time").row(0, named=True), log[:5].drop("time")]
    on_cpu = rt.load(run)
    with pretend_cuda() as gpu:
        policy = rt.load(run)
        assert policy.device.type == "cpu"
        move(policy)
        for request in requests:
            operations_before = gpu.operations
            np.testing.assert_allclose(policy.predict(request), on_cpu.predict(request), rtol=1e-12)
            assert gpu.operations > operations_before
        assert_frame_equal(policy.curves(requests[-1], [1.0, 2.0]), on_cpu.curves(requests[-1], [1.0, 2.0]))

        policy.to("cpu")
        operations_before = gpu.operations
        policy.predict(log[:50])
        assert gpu.operations == operations_before


def test_many_rows_cost_no_more_syncs_or_operations_than_few(run, log):
    costs = []
    for rows in (10, 1500):
        with pretend_cuda() as gpu:
            rt.load(run, device="cuda").predict(log[:rows])
        costs.append((gpu.syncs.total(), gpu.operations))
    assert costs[0] == costs[1]


def test_the_models_that_auto_builds_from_others(run, log):
    policy = rt.load(run)
    demand = policy.model
    auctions = policy.encoder.requests(log)
    batch = Batch(auctions.numeric, auctions.codes, *[torch.tensor(log["b1"].to_numpy())] * 3)
    for model in (Average.over(demand, Linear(demand.layout)), SegmentDemand.around(demand, batch, ("slot",), 10)):
        built = replace(policy, model=model)
        expected = built.curves(log[:5])
        with pretend_cuda():
            assert_frame_equal(copy.deepcopy(built).to("cuda").curves(log[:5]), expected)


def test_saving_and_exporting_write_the_cpus_files(run, log, tmp_path):
    def write_all(policy, folder):
        policy.save(folder / "run")
        rt.evaluate(policy, log[600:900], report=folder / "report.html")
        to_table(policy, folder / "rules.csv", log[:300], ["slot"])
        to_prebid(policy, folder / "floors.json", log[:300], {"adUnitCode": "slot"})
        to_ad_manager(policy, folder / "ad_manager", log[:300], ["slot"])
        return files_in(folder)

    expected = write_all(rt.load(run), tmp_path / "cpu")
    with pretend_cuda():
        policy = rt.load(run, device="cuda")
        written = write_all(policy, tmp_path / "cuda")
        assert policy.device.type == "cuda"
    assert [name for name in expected if written[name] != expected[name]] == []


def test_onnx_is_traced_on_the_host(run, tmp_path, monkeypatch):
    """The tracer cannot run under the pretend device, and the tests of the export cover it."""
    traced_on = []
    monkeypatch.setattr(
        "reserve_torch.workflows.export_functions.export_onnx", lambda policy, *_: traced_on.append(policy.device.type)
    )
    with pretend_cuda():
        policy = rt.load(run, device="cuda")
        to_onnx(policy, tmp_path / "policy.onnx")
        assert (traced_on, policy.device.type) == (["cpu"], "cuda")


def test_a_fit_goes_on_from_a_policy_on_the_device(run, log):
    expected = rt.fit(log[600:1000], init=run, trainer=ONE_EPOCH | {"accelerator": "cpu"})
    with pretend_cuda() as gpu:
        earlier = rt.load(run, device="cuda")
        policy = rt.fit(log[600:1000], init=earlier, trainer=ONE_EPOCH | {"accelerator": "cuda"})
        assert earlier.device.type == "cuda"
    assert gpu.steps
    assert not any(step.transfers for step in gpu.steps)
    np.testing.assert_allclose(policy.predict(log), expected.predict(log), rtol=1e-5)


def test_an_online_learner_goes_on_from_a_policy_on_the_device(log, columns):
    learner = rt.OnlineLearner(**columns).partial_fit(log[:100])
    with pretend_cuda():
        resumed = rt.OnlineLearner.from_policy(learner.policy.to("cuda")).partial_fit(log[100:200])
    assert resumed.predict(log).tolist() == learner.partial_fit(log[100:200]).predict(log).tolist()


def test_a_live_experiment_stays_on_the_host_while_its_policy_moves():
    rng = np.random.default_rng(0)
    requests = pl.DataFrame({"unit": rng.choice(["top", "side"], 3000)})
    experiment = rt.FloorExperiment(0.3, features=["unit"])
    served = experiment.assign(requests).with_columns(value=rng.lognormal(size=len(requests)))
    bid = pl.max_horizontal(0.5 * pl.col("value"), "floor") * (pl.col("value") >= pl.col("floor"))
    experiment.observe(served.with_columns(bid=bid).drop("value"))
    expected = experiment.policy.curves(requests[:4])

    with pretend_cuda() as gpu:
        assert_frame_equal(experiment.policy.to("cuda").curves(requests[:4]), expected)
        operations_of_policy = gpu.operations
        assert experiment.assign(requests)["floor"].is_finite().all()
    assert gpu.operations == operations_of_policy > 0


@pytest.mark.parametrize(("command", "out"), [("predict", "{}.csv"), ("curves", "{}.csv"), ("evaluate", "{}")])
def test_the_commands_take_a_device_and_use_the_cpu_without_one(cli, metrics, run, log, command, out):
    log[600:700].write_csv("log.csv")
    with pretend_cuda() as gpu:
        cli(command, f"run={run}", "data.path=log.csv", "out=" + out.format("cpu"))
        assert gpu.operations == 0
        result = cli(command, f"run={run}", "data.path=log.csv", "out=" + out.format("cuda"), "device=cuda")
        assert gpu.operations > 0
    assert "no effect" not in result.err
    if command == "evaluate":
        assert metrics("cuda")["revenue"] == pytest.approx(metrics("cpu")["revenue"])
    else:
        assert_frame_equal(pl.read_csv("cuda.csv"), pl.read_csv("cpu.csv"))


@without_a_gpu
def test_cuda_where_there_is_none_gets_one_message(cli, run):
    message = "device=cuda asks for CUDA, but PyTorch finds no CUDA device here."
    with pytest.raises(rt.InputError, match=message):
        rt.load(run).to("cuda")
    with pytest.raises(rt.InputError, match=message):
        rt.load(run, device="cuda")
    assert message in cli("predict", f"run={run}", "data.path=log.csv", "device=cuda", status=2).err


@pytest.mark.parametrize(
    ("device", "message"),
    [("cuda:1", "the last GPU that PyTorch finds is cuda:0"), ("gpu", "must be cpu, cuda"), ("mps", "but is 'mps'")],
)
def test_other_devices_are_refused(run, device, message):
    with pretend_cuda(), pytest.raises(rt.InputError, match=message):
        rt.load(run, device=device)
