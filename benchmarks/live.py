"""Two weeks of live floors on each simulated publisher: `python -m benchmarks.live [pooled|alone|bandit ...]`."""

import sys
import warnings

import numpy as np
import polars as pl

import reserve_torch as rt
from benchmarks.timing import print_table
from reserve_torch.simulation.publishers import PUBLISHERS

START, CONTROL = 0.3, 0.05


class Pooled:
    def __init__(self, site, seed, start=START):
        self.experiment = rt.FloorExperiment(start, features=site.features, control=CONTROL, seed=seed)

    def serve(self, requests):
        self.served = self.experiment.assign(requests)
        return self.served["floor"].to_numpy()

    def learn(self, bids):
        self.experiment.observe(self.served.with_columns(bid=bids))

    def best(self, segments):
        return self.experiment.policy.predict(segments)


def joined(rows):
    return rows.select(segment=pl.concat_str(pl.all(), separator="|"))


class Alone(Pooled):
    """Each segment learns by itself."""

    def __init__(self, site, seed):
        starts = dict.fromkeys(joined(site.segments)["segment"], START)
        self.experiment = rt.FloorExperiment(starts, control=CONTROL, seed=seed)

    def serve(self, requests):
        return super().serve(joined(requests))

    def best(self, segments):
        return super().best(joined(segments))


class Bandit:
    """Gaussian Thompson sampling in each segment, over no floor and eight others, with old days fading."""

    FLOORS = np.array([0, *START * 1.6 ** np.arange(-2, 6)])

    def __init__(self, site, seed):
        self.rng, self.index = np.random.default_rng(seed), joined(site.segments)["segment"]
        self.count, self.total = np.zeros((2, len(self.index), len(self.FLOORS)))

    def posterior(self):
        mean = (self.total.sum(1, keepdims=True) + START) / (self.count.sum(1, keepdims=True) + 1)
        return (self.total + mean) / (self.count + 1), 0.7 * mean / np.sqrt(self.count + 1)

    def serve(self, requests):
        self.segment = joined(requests)["segment"].replace_strict(self.index, range(len(self.index))).to_numpy()
        self.arm = self.rng.normal(*(part[self.segment] for part in self.posterior())).argmax(1)
        self.arm *= self.rng.random(len(requests)) > CONTROL
        return self.FLOORS[self.arm]

    def learn(self, bids):
        for table, amount in ((self.count, 1), (self.total, bids)):
            table *= 0.95
            np.add.at(table, (self.segment, self.arm), amount)

    def best(self, segments):
        mean, error = self.posterior()
        return self.FLOORS[(mean - error).argmax(1)]


def two_weeks(publisher, method, seed=0, days=14):
    """True expected revenue on each day: as served, with no floor, at the best floors, and at the method's best."""
    site = publisher.open(seed)
    learner, record, headroom = method(site, seed), [], None
    number = site.segments.with_row_index("segment")
    for _ in range(days):
        requests = site.requests()
        floors = learner.serve(requests)
        cells = requests.with_columns(floor=floors).join(number, on=site.features).group_by("segment", "floor").len()
        segment, floor, count = (cells[name].to_numpy() for name in ("segment", "floor", "len"))
        nothing = site.revenue(np.zeros(len(number)))
        plain = site.traffic @ nothing
        # Unless bidders adapt, the best revenue moves in step with the level.
        headroom = headroom if record and not publisher.adapts else site.best_revenue() / plain
        best = headroom * plain
        served = plain * (count @ site.revenue(floor, segment)) / (count @ nothing[segment])
        learner.learn(site.bids(floors))
        record.append((served, site.budget if publisher.paced else plain, best))
    plain = site.traffic @ site.revenue(np.zeros(len(number)))
    end = (site.traffic @ site.revenue(learner.best(site.segments)) - plain) / max(site.best_revenue() - plain, 1e-12)
    return (*np.array(record).T, end, learner)


def row(name, publisher, method, seeds=(0, 1, 2)):
    runs = [two_weeks(publisher.replace(world=seed), method, seed) for seed in seeds]
    served, plain, best, end = (np.array([run[part] for run in runs]) for part in range(4))
    verdicts = [run[4].experiment.metrics["verdict"] for run in runs if hasattr(run[4], "experiment")]

    def share(days):
        return f"{(served - plain)[:, days].sum() / (best - plain)[:, days].sum():.0%}"

    shares = [""] * 4
    if publisher.responsive and not publisher.paced:
        shares = [f"{best.sum() / plain.sum() - 1:.1%}", share(slice(None)), share(-1), f"{end.mean():.0%}"]
    lifts = [f"{served[:, days].sum() / plain[:, days].sum() - 1:+.1%}" for days in (slice(None), slice(7, None))]
    return [name, *shares, *lifts, f"{verdicts.count('gain')} of {len(verdicts)}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.ReserveWarning)
    for method in (Pooled, Alone, Bandit):
        if method.__name__.lower() in sys.argv or len(sys.argv) == 1:
            header = ["possible gain", "share served", "on day 14", "at the end", "lift", "in week 2", "says gain"]
            print_table([method.__name__, *header], [row(*item, method) for item in PUBLISHERS.items()])
