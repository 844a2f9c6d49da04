import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

from reserve_torch.sklearn import ReserveRegressor


@parametrize_with_checks([ReserveRegressor("segments")])
@pytest.mark.filterwarnings("ignore::reserve_torch.ReserveWarning")
def test_scikit_learns_own_checks(estimator, check, monkeypatch):
    # Without this, the check of array inputs is skipped.
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    check(estimator)


@pytest.fixture
def auctions():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"slot": rng.choice(["home", "video"], 300), "noise": rng.random(300)}, index=rng.permutation(300))
    top = np.where(X["slot"] == "home", 1, 4) * rng.uniform(1, 1.2, 300)
    return X, np.column_stack([top, top * rng.random(300)])


def test_the_score_is_the_share_of_the_oracle_and_pandas_keeps_its_index(auctions):
    X, y = auctions
    model = ReserveRegressor("segments").fit(X, y)
    reserves = model.predict(X)
    assert reserves.index.equals(X.index)
    revenue = [
        max(reserve, second) if top >= reserve else 0 for reserve, (top, second) in zip(reserves, y, strict=True)
    ]
    assert model.score(X, y) == pytest.approx(sum(revenue) / y[:, 0].sum())
    assert model.predict([{"noise": 0.5, "slot": "video"}, {"slot": "home"}]) == pytest.approx([4, 1], rel=0.1)


def test_a_search_over_a_pipeline_finds_the_better_model(auctions):
    encoder = make_column_transformer((OneHotEncoder(), ["slot"]), sparse_threshold=1)
    grid = {"reserveregressor__model": ["constant", "segments"]}
    search = GridSearchCV(make_pipeline(encoder, ReserveRegressor()), grid, cv=2).fit(*auctions)
    assert search.best_params_ == {"reserveregressor__model": "segments"}
    assert search.best_score_ > 0.85


def test_a_column_of_labels_stays_one_in_a_batch_where_all_look_like_numbers():
    X = np.array([["007"], ["010"], ["x"]] * 30, dtype=object)
    model = ReserveRegressor("segments").fit(X, [1.0, 5.0, 2.0] * 30)
    assert model.predict(X[:2]).tolist() == [1.0, 5.0]
    assert len(model.predict([{}, {}])) == 2
