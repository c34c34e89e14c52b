"""The paper's linear recipe in plain NumPy, with none of poml's estimation."""

from collections.abc import Iterator

import numpy as np

from scripts.studies.common import Row, kept, parse, parser, rmse, seeds, show_tables

GAMMA, EPISODES, STEPS, FEATURES, FEATURE_SEEDS = 0.95, 2000, 100, 50, 5
TRUTHS = {-3: 25.879, 1: 12.498}  # by quadrature, for the target's w
HEADER = ["w", "Truth", "Estimator", "Logs", "Mean", "Standard deviation", "RMSE"]


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def simulate(rng):
    """The 1-d process with σ = 1: observations [episodes, steps + 1], actions and rewards [episodes, steps]."""
    state, observations, actions, rewards = rng.normal(0, 0.1, EPISODES), [], [], []
    for _ in range(STEPS):
        observations.append(rng.normal(state, 1))
        actions.append(rng.random(EPISODES) < sigmoid(state + 1))
        push = 2 * actions[-1] - 1
        state = rng.normal(state / 2 + push, 0.5)
        rewards.append(state + push)
    observations.append(rng.normal(state, 1))
    return np.stack(observations, 1), np.stack(actions, 1), np.stack(rewards, 1)


def estimate(observations, actions, rewards, w, rng, naive=False):
    """b_V = π·θᵀφ(o,a), where θ solves E[φ(Z,A) π (R + γ v(O⁺) − θᵀφ(O,A))] = 0. `naive` is LSTDQ."""
    frequencies, phases = rng.normal(0, 10**0.5, FEATURES), rng.uniform(0, 2 * np.pi, FEATURES)

    features = np.cos((observations[:, :, None] * frequencies + phases).astype(np.float32))
    target = sigmoid(1 - w * observations)

    def phi(steps, chance):
        """Random Fourier features of exp(−5x²) at some steps, for a `chance` of action 1."""
        at_steps = features[:, steps].reshape(-1, FEATURES)
        chance = chance.reshape(-1, 1)
        return np.hstack([at_steps * (1 - chance), at_steps * chance])

    past, now, following = slice(0, -2), slice(1, -1), slice(2, None)
    taken, reward = actions[:, 1:].astype(float), rewards[:, 1:].ravel()
    chosen = np.where(taken, target[:, now], 1 - target[:, now]).reshape(-1, 1)
    tests = phi(now, taken) if naive else phi(past, taken) * chosen
    regressors = phi(now, taken) - GAMMA * phi(following, target[:, following])
    theta = np.linalg.pinv(tests.T @ regressors, rcond=1e-6) @ (tests.T @ reward)
    return phi(0, target[:, 0]).mean(0) @ theta


@kept
def mean_estimate(seed: int, w: int, naive: bool) -> float:
    """Averages the estimates of one log over several draws of the features."""
    log = simulate(np.random.default_rng(seed))
    rng = np.random.default_rng([0, seed])
    return float(np.mean([estimate(*log, w, rng, naive) for _ in range(FEATURE_SEEDS)]))


def rows(log_seeds: range) -> Iterator[Row]:
    for w, truth in TRUTHS.items():
        for title, naive in (("the recipe", False), ("naive (LSTDQ)", True)):
            values = np.array([mean_estimate(seed, w, naive) for seed in log_seeds])
            figures = [values.mean(), values.std(ddof=1), rmse(values - truth)]
            yield [w, f"{truth:.1f}", title, len(values), *(f"{figure:.1f}" for figure in figures)]


def main() -> None:
    arguments = parse(parser(__doc__, 6))
    show_tables(arguments, paper_numpy=(HEADER, rows(seeds(arguments))))


if __name__ == "__main__":
    main()
