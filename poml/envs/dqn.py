"""A small DQN for CartPole's three Q-networks: on the state, on noisy and on masked observations."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from poml.data.episodes import Array
from poml.envs.confounding import Blur
from poml.envs.pole import CartPole

BLURS = {"state": Blur(), "noise": Blur(noise=0.1), "mask": Blur(mask=(0,))}
INPUT_SCALE = torch.tensor([1.0, 1.0, 0.1, 1.0])
GAMMA, WIDTH, ENVS, BATCH, REPLAY, TARGET_EVERY = 0.98, 64, 16, 256, 100_000, 100
VALUE_SCALE = 20.0


def train_dqn(blur: Blur, steps: int, seed: int, tick: Callable[[], None] = lambda: None) -> dict[str, Tensor]:
    """Double DQN. Returns w1, b1, w2, b2 with Q(o) = relu(o·w1 + b1)·w2 + b2 on raw observations."""
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        hidden, output = nn.Linear(4, WIDTH), nn.Linear(WIDTH, 2)
    online = nn.Sequential(hidden, nn.ReLU(), output)
    target, optimiser = copy.deepcopy(online), torch.optim.Adam(online.parameters(), fused=True)
    env = CartPole(blur, logged=np.ones_like)  # the logged policy is never asked here

    def look(state: Array) -> Tensor:
        return torch.from_numpy(env.observe(state, 0, rng)).float() / INPUT_SCALE

    replay = torch.zeros(REPLAY, 11)  # observation, next observation, action, reward, alive
    state = env.start(ENVS, rng)
    seen = look(state)
    for step in range(steps):
        with torch.no_grad():
            greedy = online(seen).argmax(1).numpy()
        explore = rng.random(ENVS) < max(0.3, 1 - 5 * step / steps)
        action = np.where(explore, rng.integers(2, size=ENVS), greedy)
        state, reward, ended, _ = env.advance(state, action, step, rng)
        following, ended = look(state), np.asarray(ended)
        outcome = torch.from_numpy(np.stack([action, reward / VALUE_SCALE, ~ended], 1)).float()
        replay[(step * ENVS + torch.arange(ENVS)) % REPLAY] = torch.cat([seen, following, outcome], 1)
        restart = ended | (rng.random(ENVS) < 1 / 500)
        state = np.where(restart[:, None], env.start(ENVS, rng), state)
        seen = torch.where(torch.from_numpy(restart)[:, None], look(state), following)

        batch = replay[rng.integers(min((step + 1) * ENVS, REPLAY), size=BATCH)]
        before, after, taken, earned, alive = batch.split_with_sizes([4, 4, 1, 1, 1], 1)
        with torch.no_grad():
            goal = earned + GAMMA * alive * target(after).gather(1, online(after).argmax(1, keepdim=True))
        optimiser.param_groups[0]["lr"] = 3e-3 * (1 - 0.95 * step / steps)
        optimiser.zero_grad()
        nn.functional.mse_loss(online(before).gather(1, taken.long()), goal).backward()
        optimiser.step()
        if step % TARGET_EVERY == 0:
            target.load_state_dict(online.state_dict())
        tick()
    weights = {
        "w1": (hidden.weight / INPUT_SCALE).T,
        "b1": hidden.bias,
        "w2": output.weight.T * VALUE_SCALE,
        "b2": output.bias * VALUE_SCALE,
    }
    return {name: tensor.detach().contiguous() for name, tensor in weights.items()}
