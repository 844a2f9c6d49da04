"""The latency of one auction and the rows/s of a batch, in Python and in onnxruntime."""

import itertools
import timeit
import warnings
from functools import partial

import numpy as np
import onnxruntime

import reserve_torch as rt
from benchmarks.timing import print_table
from reserve_torch.export.onnx import onnx_inputs, to_onnx
from reserve_torch.simulation import AdMarket


def measure(model: str) -> list[str]:
    log = AdMarket(auctions=20_000).log()
    policy = rt.fit(log, **AdMarket.columns, model=model, trainer={"max_epochs": 2})
    session = onnxruntime.InferenceSession(to_onnx(policy))
    # A new request each time, since a repeated one is only looked up.
    requests = itertools.cycle(log[:5000].to_dicts())
    in_python = timed(lambda rows: policy.predict(next(requests) if rows is None else rows), None, log)
    return [
        model,
        *in_python,
        *timed(partial(session.run, None), onnx_inputs(session, log[:1]), onnx_inputs(session, log)),
    ]


def timed(serve, one, batch) -> list[str]:
    latency = np.median(timeit.repeat(lambda: serve(one), number=1, repeat=300))
    return [
        f"{1000 * latency:.2f} ms",
        f"{20_000 / np.median(timeit.repeat(lambda: serve(batch), number=1, repeat=5)):,.0f}",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.ReserveWarning)
    rows = [measure(model) for model in ("constant", "segments", "linear", "mlp", "kernel", "demand")]
    print_table(["model", "Python, one", "Python, rows/s", "ONNX, one", "ONNX, rows/s"], rows)
