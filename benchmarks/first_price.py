"""The five ascents and FloorExperiment on each market: `python -m benchmarks.first_price [LOG COLUMN]`.

With a log, two more markets take their values from its bids, with shading 0.3.
"""

import sys

from benchmarks.timing import print_table
from reserve_torch.gradients.ascent import Ascent
from reserve_torch.simulation import FirstPriceMarket
from reserve_torch.studies.ascent import ClimbSettings, climb

REPEATS = 50
RATES = (0.01, 0.03, 0.1, 0.2, 0.4, 0.8)
VARIANTS = {
    "I naive": ("naive", False),
    "II bid": ("bid_truncation", False),
    "III quantile": ("quantile_truncation", False),
    "IV demand, bid": ("bid_truncation", True),
    "V demand, quantile": ("quantile_truncation", True),
}


def markets():
    found = {name: FirstPriceMarket(response=name) for name in ("perfect", "bounded", "equilibrium", "none")}
    found["80% perfect, 20% none"] = FirstPriceMarket(response={"perfect": 0.8, "none": 0.2})
    found["log-normal, perfect"] = FirstPriceMarket(values="lognormal")
    if len(sys.argv) > 2:
        for response in ("perfect", "bounded"):
            found[f"log, {response}"] = FirstPriceMarket(
                path=sys.argv[1], column=sys.argv[2], shading=0.3, response=response
            )
    return found


def tuned(market):
    """Each variant gets the step size that loses the least in this very market, on other draws.

    The least floor is tuned for naive ascent, which needs it most, and the others take the same.
    """

    def loss(method):
        return climb(market, ClimbSettings(repeats=12, method=method), seed=1).measures()["revenue_lost"]

    lowest = min((Ascent(lr=rate, lowest=lowest) for rate in RATES for lowest in (0.02, 0.05, 0.1)), key=loss).lowest
    for bidding, has_model in VARIANTS.values():
        demand = ("network" if market.path else "logistic") if has_model else "naive"
        yield min((Ascent(bidding=bidding, demand=demand, lr=rate, lowest=lowest) for rate in RATES), key=loss)


def cell(measures):
    error = "" if measures["gradient_error"] is None else f"{measures['gradient_error']:.2f} / "
    return f"{error}{measures['rounds_to_95'] or 'never'} / {measures['revenue_lost']:.1%}"


if __name__ == "__main__":
    comparison, finals = [], []
    for name, market in markets().items():
        results = [climb(market, ClimbSettings(repeats=REPEATS, method=method), seed=0) for method in tuned(market)]
        ours = [
            climb(market, ClimbSettings(repeats=REPEATS, start=start), seed=0).measures()
            for start in (None, 3 * market.highest_value)
        ]
        ratio = ours[0]["revenue_lost"] / results[0].measures()["revenue_lost"]
        comparison.append([name, *(cell(result.measures()) for result in results), cell(ours[0]), f"{ratio:.2f}"])
        finals.append(
            [
                name,
                *(f"{one['share_of_optimum']:.1%} (worst {one['worst_share_of_optimum']:.1%})" for one in ours),
            ]
        )
        print(name, "done", file=sys.stderr)
    print("Each cell is gradient error / rounds to 95% / revenue lost on the way.\n")
    print_table(["market", *VARIANTS, "default", "default's loss over I's"], comparison)
    print_table(["market", "from a third of the optimum", "from 3 times the highest value"], finals)
