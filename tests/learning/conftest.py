import numpy as np
import pandas as pd
import pytest

import poml


@pytest.fixture(scope="session")
def patients():
    """Makes a confounded bandit. `effects` maps its covariates to what each action adds."""

    def make(effects, rows=1200, seed=0, may=None, **columns):
        rng = np.random.default_rng(seed)
        sick = rng.normal(size=rows)
        log = pd.DataFrame({"obs_sign": rng.normal(sick, 0.5), "proxy_sign": rng.normal(sick, 0.5)})
        log = log.assign(cov_x=rng.normal(size=rows).round(3), cov_ward=rng.choice(["east", "west", "north"], rows))
        log = log.assign(**{name: column(log, rng) for name, column in columns.items()})
        added = pd.DataFrame(effects(log), index=log.index)
        wishes = rng.gumbel(size=added.shape) + 0.5 * sick[:, None] * (np.arange(added.shape[1]) == 0)
        chosen = np.where(True if may is None else may(log), wishes, -np.inf).argmax(1)
        reward = added.to_numpy()[np.arange(rows), chosen] - sick + rng.normal(0, 0.3, rows)
        return log.assign(action=added.columns[chosen], reward=reward)

    return make


@pytest.fixture(scope="session")
def learn():
    def quickly(log, kind="tree", **options):
        return poml.learn(log, kind, **{"solver": "linear", "baselines": False, "folds": 2, "workers": 1} | options)

    return quickly
