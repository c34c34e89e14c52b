"""The nonparametric bootstrap: the whole estimate again, on episodes that are drawn with replacement."""

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from poml.data.episodes import Episodes
from poml.errors import PomlError, require
from poml.estimation.inference.estimates import Estimate
from poml.estimation.results.result import LOGGED, Result
from poml.estimation.settings import Settings


def with_bootstrap(
    result: Result, log: Episodes, settings: Settings, refit: Callable[[Episodes, Settings], Result]
) -> Result:
    """Widens the intervals of PO-DR and of the user's estimators to the spread of `settings.bootstrap` refits.

    Each refit has its own folds and training seed, so the spread holds the bridges' error, but not their bias.
    """
    estimators = ["po_dr", *(settings.estimators or ())]
    replicates: dict[str, dict[str, list[float]]] = {
        name: {estimator: [] for estimator in (*estimators, LOGGED)} for name in result.policies
    }
    rng = np.random.default_rng([settings.seed, 3])
    plain = replace(settings, bootstrap=0, baselines=False, trim=False, by=None)
    fitted = failed = 0
    while fitted < settings.bootstrap:
        try:
            again = refit(resampled(log, rng), replace(plain, seed=int(rng.integers(2**31))))
        except PomlError as error:  # it may lack a rare action, or have too few clusters
            failed += 1
            require(
                failed <= settings.bootstrap, f"Most resamples cannot be fitted, so set bootstrap=0. Of one: {error}"
            )
            continue
        fitted += 1
        for name, of_policy in replicates.items():
            of_policy[LOGGED].append(again.logged.value)
            for estimator in estimators:
                of_policy[estimator].append(again[name].estimates[estimator].value)

    policies = {}
    for name, evaluation in result.policies.items():
        evaluation = replace(evaluation, diagnostics=evaluation.diagnostics | {"bootstrap": replicates[name]})
        scores = {estimator: evaluation.scores_of(estimator, result.cluster) for estimator in estimators}
        estimates = {estimator: Estimate.of(scores[estimator], settings.level) for estimator in estimators}
        estimates["po_dr"] = estimates["po_dr"].within(*evaluation.diagnostics["possible_range"])
        diagnostics = evaluation.diagnostics | {"variance": asdict(scores["po_dr"].variance())}
        policies[name] = replace(evaluation, estimates=evaluation.estimates | estimates, diagnostics=diagnostics)
    notes = [f"{failed} resample(s) could not be fitted, and were drawn again."] if failed else []
    return replace(result, policies=policies, data=result.data | {"notes": [*result.data["notes"], *notes]})


def resampled(log: Episodes, rng: np.random.Generator) -> Episodes:
    """As many episodes or clusters as the log has. The copies of one form a cluster, so they stay in one fold."""
    _, unit = np.unique(np.arange(log.count) if log.cluster is None else log.cluster, return_inverse=True)
    units = unit.max() + 1
    copies = np.bincount(rng.integers(units, size=units), minlength=units)
    originals = np.repeat(np.arange(log.count), copies[unit])  # of each new episode

    lengths = np.bincount(log.episode)
    episode = np.repeat(np.arange(len(originals)), lengths[originals])
    place_in_episode = np.arange(len(episode)) - np.searchsorted(episode, episode)
    rows = np.searchsorted(log.episode, originals)[episode] + place_in_episode
    weight = None if log.weight is None else log.weight[originals]
    return replace(log.take(rows), episode=episode, names=None, cluster=unit[originals], weight=weight)
