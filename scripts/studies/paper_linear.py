"""The paper's linear recipe in plain NumPy, with nothing of poml's, beside `experiment=paper_linear`."""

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


def estimate(observations, actions, rewards, w, rng, sharpness=5.0, cutoff=1e-6, naive=False):
    """b_V = π·θᵀφ(o,a), where θ solves E[φ(Z,A) π (R + γ v(O⁺) − θᵀφ(O,A))] = 0. `naive` is LSTDQ."""
    frequencies, phases = rng.normal(0, (2 * sharpness) ** 0.5, FEATURES), rng.uniform(0, 2 * np.pi, FEATURES)

    def phi(x, second):
        """Random Fourier features of exp(−sharpness·x²), for a probability `second` of the second action."""
        features = np.cos(x.reshape(-1, 1) * frequencies + phases)
        second = second.reshape(-1, 1)
        return np.hstack([features * (1 - second), features * second])

    target = sigmoid(1 - w * observations)
    taken, reward = actions[:, 1:], rewards[:, 1:].ravel()
    now, following = phi(observations[:, 1:-1], taken), phi(observations[:, 2:], target[:, 2:])
    chosen = np.where(taken, target[:, 1:-1], 1 - target[:, 1:-1]).reshape(-1, 1)
    tests = now if naive else phi(observations[:, :-2], taken) * chosen
    theta = np.linalg.pinv(tests.T @ (now - GAMMA * following), rcond=cutoff) @ (tests.T @ reward)
    return phi(observations[:, 0], target[:, 0]).mean(0) @ theta


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--runs", type=int, default=3)
    variants = {
        "the recipe": {},
        "naive": {"naive": True},
        "a cutoff of 1e-10": {"cutoff": 1e-10},
        "the kernel exp(−x²/10)": {"sharpness": 0.1},
    }
    logs = [simulate(np.random.default_rng(1000 + run)) for run in range(arguments.parse_args().runs)]
    print("| w | Truth | Variant | Estimate on each log |\n|---|---|---|---|")
    for w, truth in TRUTHS.items():
        for name, options in variants.items():
            found = []
            for run, log in enumerate(logs):
                rng = np.random.default_rng(run)
                found.append(np.mean([estimate(*log, w, rng, **options) for _ in range(FEATURE_SEEDS)]))
            print(f"| {w} | {truth:.1f} | {name} | {', '.join(f'{each:.1f}' for each in found)} |", flush=True)


if __name__ == "__main__":
    main()
