"""An Optuna search over the settings of a run. It sees training and validation auctions only."""

import itertools
import sqlite3
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import optuna
import polars as pl
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from reserve_torch._core.findings import Epoch
from reserve_torch._core.messages import log as logger
from reserve_torch._core.messages import note, track, warn
from reserve_torch.data.log import Log
from reserve_torch.data.strays import without_strays
from reserve_torch.errors import InputError
from reserve_torch.fitting.checks import check_settings
from reserve_torch.fitting.run import context_for, make_problem
from reserve_torch.fitting.search_space import Search
from reserve_torch.fitting.settings import choices_of, with_choices
from reserve_torch.methods.problem import FitProblem
from reserve_torch.methods.registry import method_for
from reserve_torch.methods.settings import Settings

FORMAT_VERSION = 1


class _CmaEs(optuna.samplers.CmaEsSampler):
    """CMA-ES over the numbers that every drawn trial has. Optuna's own would count the first, which draws none."""

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        drawn = [earlier for earlier in study.get_trials(deepcopy=False) if earlier.params]
        shared = optuna.search_space.intersection_search_space(drawn)
        numbers = {name: values for name, values in shared.items() if not isinstance(values, CategoricalDistribution)}
        return {name: values for name, values in numbers.items() if not values.single()}


_SAMPLERS: dict[str, Any] = {
    "tpe": optuna.samplers.TPESampler,
    "cmaes": _CmaEs,
    "random": optuna.samplers.RandomSampler,
}
_SEED_STRIDE = 7919
_TRIALS_BEFORE_PRUNING = 4
_FEWEST_TRIALS_TO_COMPARE = 3
_EPOCHS_BEFORE_PRUNING = 4
_MODEL_RANGES = 10**4
_STEPS_A_MODEL = 10**5
"""The pruner compares trials step by step. Each kind of model counts its steps in a range of its own, this long."""


def tune(
    log: Log,
    given: Settings,
    search: Search,
    database: Path,
    names: Sequence[str],
    on_trial: Callable[[Mapping[str, Any]], None],
) -> tuple[Settings, pl.DataFrame]:
    """Search for the settings that earn the most on the validation auctions.

    Args:
        log: All the auctions. The test share is cut off, and not looked at.
        given: The user's settings. They are the first trial, so that tuning never does worse than not tuning.
        search: What to vary.
        database: Where the study is stored.
        names: A study in `database` with one of these names is resumed. A new one takes the first.
        on_trial: Is told of each finished trial.

    Returns:
        The best settings, and a table of all trials.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    known, _ = log.split(given.data.test)
    folds = _problems_of_folds(without_strays(known), given, search.folds)
    study = _open_study(database, names, search, given.seed)
    done = sum(not _was_cut_off(trial) for trial in study.trials)
    if done:
        note(f"Resumed the study after {done} trial(s).")

    for number in track(range(done, search.trials), "Trials", search.trials - done):
        trial = study.ask()
        try:
            settings = search.settings_for(trial, given) if number else given
            trial.set_user_attr("settings", choices_of(settings))
            revenue = _mean_revenue(folds, settings, trial)
        except optuna.TrialPruned:
            study.tell(trial, state=TrialState.PRUNED)
            logger.info(f"Trial {trial.number}: pruned")
        except Exception as error:
            trial.set_user_attr("error", str(error))
            study.tell(trial, state=TrialState.FAIL)
            warn(f"Trial {trial.number} failed: {error}")
        else:
            study.tell(trial, revenue)
            logger.info(f"Trial {trial.number}: validation revenue {revenue:.6g} (best {study.best_value:.6g})")
            on_trial({"trial": trial.number, "trial/validation_revenue": revenue})

    if not study.get_trials(states=[TrialState.COMPLETE]):
        raise InputError(f"Every trial failed. The last said: {study.trials[-1].user_attrs.get('error')}")
    return with_choices(given, **study.best_trial.user_attrs["settings"]), _table_of_trials(study)


def _problems_of_folds(known: Log, given: Settings, folds: int) -> list[FitProblem]:
    """A problem for each fold, encoded once for all trials."""
    if folds > 1 and method_for(given).learns_in_order:
        raise InputError(f"solver={given.solver.name} learns in time order, so it cannot use folds. Leave folds=1.")
    if 2 * folds > len(known):
        raise InputError(f"folds={folds} is too many for {len(known):,} auctions.")
    if folds == 1:
        splits = [known.split(given.data.validation)]
    else:
        cuts = [known.start_of_unit(len(known) * fold // folds) for fold in range(folds + 1)]
        if len(set(cuts)) < len(cuts):
            raise InputError(f"folds={folds} is too many: one unit of data.split_by would fill a whole fold.")
        splits = [_leaving_out(known, start, stop) for start, stop in itertools.pairwise(cuts)]
    problems = [make_problem(train, validation, given, context_for(known, given)) for train, validation in splits]
    return [method_for(problem.settings).prepare_for_trials(problem) for problem in problems]


def _leaving_out(log: Log, start: int, stop: int) -> tuple[Log, Log]:
    """The auctions outside a stretch, and those in it."""
    return log.slice(0, start).join(log.slice(stop, len(log))), log.slice(start, stop)


def _mean_revenue(folds: list[FitProblem], settings: Settings, trial: optuna.Trial) -> float:
    """One trial's validation revenue, over the folds. Only the first fold can prune it."""
    check_settings(settings, is_searched=True)
    revenues = []
    for number, fold in enumerate(folds):
        on_epoch = _pruner(trial, settings.model.name) if number == 0 else None
        problem = replace(
            fold,
            # A trial ends with its validation revenue.
            settings=replace(settings, mechanism=fold.mechanism, trainer=settings.trainer.replace(refit=False)),
            context=replace(context_for(fold.train.log, settings), on_epoch=on_epoch),
        )
        revenues.append(method_for(problem.settings).fit(problem).revenue)
    return sum(revenues) / len(revenues)


def _pruner(trial: optuna.Trial, model: str) -> Callable[[Epoch], None]:
    """A function to call after each epoch, which ends the trial if it lags behind earlier ones of the same model."""
    first_step = zlib.crc32(model.encode()) % _MODEL_RANGES * _STEPS_A_MODEL
    # The count goes on through all the stages of the trial.
    steps = itertools.count(first_step)

    def prune(epoch: Epoch) -> None:
        is_users_own_trial = not trial.params
        if epoch.score is None or epoch.metric != "revenue" or is_users_own_trial:
            return
        trial.report(epoch.score, next(steps))
        if epoch.number >= _EPOCHS_BEFORE_PRUNING and trial.should_prune():
            raise optuna.TrialPruned

    return prune


def _open_study(database: Path, names: Sequence[str], search: Search, seed: int) -> optuna.Study:
    database.parent.mkdir(parents=True, exist_ok=True)
    titles = [f"v{FORMAT_VERSION}-{name}" for name in names]
    try:
        # The path is no part of a URL, so that it may hold any character.
        storage = optuna.storages.RDBStorage("sqlite://", engine_kwargs={"creator": lambda: sqlite3.connect(database)})
        stored = optuna.get_all_study_names(storage)
        title = next((title for title in titles if title in stored), titles[0])
        study = optuna.create_study(storage=storage, study_name=title, direction="maximize", load_if_exists=True)
    except Exception as error:
        raise InputError(f"The study in {database} cannot be opened: {str(error).splitlines()[0]}") from None
    for trial in study.get_trials(states=[TrialState.RUNNING]):
        study.tell(trial.number, state=TrialState.FAIL)
    # A resumed study must not draw its first trials over again.
    sampler_seed = (seed + _SEED_STRIDE * len(study.trials)) % 2**32
    study.sampler = _SAMPLERS[search.sampler](seed=sampler_seed)
    study.pruner = optuna.pruners.MedianPruner(_TRIALS_BEFORE_PRUNING, n_min_trials=_FEWEST_TRIALS_TO_COMPARE)
    return study


def _was_cut_off(trial: FrozenTrial) -> bool:
    return trial.state == TrialState.FAIL and "error" not in trial.user_attrs


def _table_of_trials(study: optuna.Study) -> pl.DataFrame:
    rows = [
        {
            "trial": trial.number,
            "state": "interrupted" if _was_cut_off(trial) else trial.state.name.lower(),
            "validation_revenue": trial.value if trial.state == TrialState.COMPLETE else None,
            **trial.params,
            "error": trial.user_attrs.get("error"),
        }
        for trial in study.trials
    ]
    return pl.DataFrame(rows, infer_schema_length=None, strict=False)
