"""A whole method in one file: it is fitted, saved, scored and reported on, and no other file knows of it."""

import polars as pl
import pytest
import torch

import reserve_torch as rt
from reserve_torch._core.findings import Doubt, Section
from reserve_torch._core.keys import warn_unused
from reserve_torch._core.options import Options, Share
from reserve_torch.evaluation.scorer import Scorer
from reserve_torch.methods.base import METHODS, Method
from reserve_torch.methods.leaderboard import Leaderboard
from reserve_torch.methods.problem import Candidate
from reserve_torch.models.base import MODELS
from reserve_torch.models.constant import Constant

LOG = pl.DataFrame({"top": [1.0, 2.0, 2.0, 4.0] * 50, "slot": ["a", "b"] * 100})


@pytest.fixture(autouse=True)
def toy_method():
    class QuantileReserve(Constant):
        name = "quantile reserve"
        is_choice = False

    class QuantileSettings(Options):
        share: Share = 0.5

    class WaryScorer(Scorer):
        def doubts(self, log):
            return [Doubt("A quantile is a rule of thumb.")]

    class Quantile(Method):
        name = "quantile"
        solvers = {"quantile": QuantileSettings}  # noqa: RUF012

        def made(self, policy):
            return isinstance(policy.model, QuantileReserve)

        def check(self, settings):
            warn_unused("loss", why="a quantile needs none")

        def fit(self, problem):
            reserve = torch.quantile(problem.train.sample.top, problem.settings.solver.settings.share)
            board = Leaderboard(problem)
            return board.result(board.enter(Candidate("quantile", QuantileReserve(problem.layout, float(reserve)))))

        def scorer(self, policy):
            return WaryScorer(policy)

        def sections(self, assessment):
            return [Section("Only a quantile", "Nothing was trained.")]

    yield
    del METHODS["quantile"], MODELS["quantile reserve"]


def test_it_is_chosen_checked_and_fitted():
    with pytest.warns(rt.ReserveWarning, match="a quantile needs none"):
        policy = rt.fit(LOG, top_bid="top", solver={"name": "quantile", "share": 0.9}, loss="gamma")
    assert policy.predict(LOG[:1]).tolist() == [4]
    assert policy.metrics["model"] == "quantile"
    with pytest.raises(rt.InputError, match=r"solver\.share=2"):
        rt.fit(LOG, top_bid="top", solver={"name": "quantile", "share": 2})


def test_a_saved_policy_finds_its_scorer_and_its_section(cli, metrics, tmp_path):
    rt.fit(LOG, top_bid="top", solver="quantile").save("run")
    LOG.with_columns(pl.col("top") + 0.5).write_csv("later.csv")
    cli("evaluate", "run=run", "data.path=later.csv", "out=later")
    assert metrics("later")["revenue"] == 1.5
    assert metrics("later")["verdict_reasons"] == ["A quantile is a rule of thumb."]
    assert "Only a quantile" in (tmp_path / "later/report.html").read_text()
    assert "rules to run/rules.csv" in cli("export", "run=run", "format=table", "data.path=later.csv").out
