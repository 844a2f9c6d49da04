"""Each model, solver and kind of auction is fitted and served on the pretend device, and gives what the CPU does."""

import numpy as np
import pytest
from polars.testing import assert_frame_equal

import reserve_torch as rt
from tests.devices.cases import CASES, PACKED, Net
from tests.devices.checks import assert_steps_could_be_captured
from tests.pretend_cuda import pretend_cuda


@pytest.mark.parametrize("name", CASES)
def test_the_device_gives_what_the_cpu_does(name):
    case = CASES[name]
    log, keys = case.log_and_keys("cpu")
    on_cpu = rt.fit(log, **keys)
    reserves = on_cpu.predict(log)
    metrics = rt.evaluate(on_cpu, log)

    log, keys = case.log_and_keys("cuda")
    with pretend_cuda() as gpu:
        policy = rt.fit(log, **keys)
        assert policy.device.type == "cpu"
        if case.takes_steps:
            assert_steps_could_be_captured(gpu)
            needs_python = case.keys.get("model") is Net or name == "eager"
            assert any(step.is_replayed for step in gpu.steps) != needs_python
        if case.keys is PACKED:
            assert any((64, 3) in operation.shapes for operation in gpu.steps[0].operations), "3 auctions to a row"
        assert policy.metrics["candidates"] == pytest.approx(on_cpu.metrics["candidates"], rel=1e-5)

        operations_of_fit = gpu.operations
        np.testing.assert_allclose(policy.to("cuda").predict(log), reserves, rtol=1e-5)
        assert gpu.operations > operations_of_fit
        assert rt.evaluate(policy, log)["revenue"] == pytest.approx(metrics["revenue"], rel=1e-5)
        if case.has_curves:
            # A graph reads its learning rate in float32, so the weights differ in their last digits.
            assert_frame_equal(policy.curves(log[:5]), on_cpu.curves(log[:5]), rel_tol=1e-4)
        assert policy.device.type == "cuda"
