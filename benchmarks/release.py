"""This checkout against an earlier one, on one thread: `python -m benchmarks.release OTHER_CHECKOUT [ROUNDS]`.

Each round runs both in fresh processes, in turn, after a warm-up. The figures are medians.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from statistics import median

FEATURES = {"two labels": ["slot", "device"], "with numbers": ["slot", "device", "viewability", "noise"]}


def measure(features):
    import numpy as np

    import reserve_torch as rt
    from reserve_torch.simulation import AdMarket

    warnings.simplefilter("ignore")
    log = AdMarket(auctions=250_000).log().drop("time").sample(fraction=1, shuffle=True, seed=0)
    log = log.with_columns(noise=np.random.default_rng(0).random(len(log)))
    train, test, keys = (
        log[:50_000],
        log[50_000:],
        {"top_bid": "top_bid", "second_bid": "second_bid", "features": features},
    )
    top, second, figures = test["top_bid"].to_numpy(), test["second_bid"].to_numpy(), {}

    def timed(name, call, count=1):
        start = time.perf_counter()
        result = call()
        figures[name] = (time.perf_counter() - start) / count
        return result

    rt.fit(train[:500], **keys, trainer={"max_epochs": 1}).predict(test[:10])
    for model in ("auto", "demand"):
        policy = timed(f"fit, {model}", lambda model=model: rt.fit(train, **keys, model=model))
        reserve = timed(f"predict 200,000, {model}", lambda policy=policy: policy.predict(test))
        figures[f"% of oracle, {model}"] = 100 * (np.maximum(reserve, second) * (reserve <= top)).sum() / top.sum()
    rows = [{name: [value] for name, value in row.items()} for row in test[:2000].select(features).to_dicts()]
    timed("predict one row, demand", lambda: [policy.predict(row) for row in rows], len(rows))
    return figures


def in_checkout(folder, log):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
    environment = os.environ | threads | {"PYTHONPATH": str(Path(folder).resolve())}
    return json.loads(subprocess.check_output([sys.executable, "-P", __file__, "--measure", log], env=environment))


if __name__ == "__main__":
    if sys.argv[1] == "--measure":
        print(json.dumps(measure(FEATURES[sys.argv[2]])))
    else:
        from benchmarks.timing import print_table

        for log in FEATURES:
            rounds = [
                [in_checkout(folder, log) for folder in (sys.argv[1], ".")] for _ in range(int([*sys.argv, 3][2]))
            ]
            pairs = {name: [median(one[side][name] for one in rounds) for side in (0, 1)] for name in rounds[0][0]}
            rows = [
                [name, f"{old:.4g}", f"{new:.4g}", "" if "%" in name else f"{old / new:.1f}"]
                for name, (old, new) in pairs.items()
            ]
            print_table([log, "earlier", "now", "times as fast"], rows)
