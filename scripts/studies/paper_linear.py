"""The paper's linear recipe in plain NumPy, with nothing of poml's."""

import argparse

import numpy as np

GAMMA, EPISODES, STEPS, FEATURES, FEATURE_SEEDS = 0.95, 2000, 100, 50, 5
TRUTHS = {-3: 25.879, 1: 12.498}  # by quadrature, for the target's w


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

    def phi(steps, second):
        """Random Fourier features of exp(−5x²) at some steps, for a probability `second` of the second action."""
        own, second = features[:, steps].reshape(-1, FEATURES), second.reshape(-1, 1)
        return np.hstack([own * (1 - second), own * second])

    past, now, following = slice(0, -2), slice(1, -1), slice(2, None)
    taken, reward = actions[:, 1:].astype(float), rewards[:, 1:].ravel()
    chosen = np.where(taken, target[:, now], 1 - target[:, now]).reshape(-1, 1)
    tests = phi(now, taken) if naive else phi(past, taken) * chosen
    regressors = phi(now, taken) - GAMMA * phi(following, target[:, following])
    theta = np.linalg.pinv(tests.T @ regressors, rcond=1e-6) @ (tests.T @ reward)
    return phi(0, target[:, 0]).mean(0) @ theta


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--runs", type=int, default=3)
    variants = {"the recipe": {}, "naive (LSTDQ)": {"naive": True}}
    logs = [simulate(np.random.default_rng(1000 + run)) for run in range(arguments.parse_args().runs)]
    print("| w | Truth | Estimator | Mean | Standard deviation | RMSE |\n|---|---|---|---|---|---|")
    for w, truth in TRUTHS.items():
        for name, options in variants.items():
            rng = np.random.default_rng(0)
            found = np.array([[estimate(*log, w, rng, **options) for _ in range(FEATURE_SEEDS)] for log in logs]).mean(
                1
            )
            rmse = np.mean((found - truth) ** 2) ** 0.5
            print(f"| {w} | {truth:.1f} | {name} | {found.mean():.1f} | {found.std():.1f} | {rmse:.1f} |", flush=True)


if __name__ == "__main__":
    main()
