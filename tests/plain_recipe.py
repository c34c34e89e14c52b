"""A plain second implementation of the paper's neural recipe. It checks poml's losses, and is the baseline of speed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

import poml
from poml.sampling import Batch, Pair
from poml.sampling.summaries import reward_spread
from poml.solvers.base import Task
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.context import Context
from poml.solvers.features.fixed import fixed_features
from poml.solvers.sides import VALUE, Side

RECIPE = poml.NeuralSolver(
    adversary="exact",
    form="pi_g",
    solve_last_layer=False,
    positive_weights=True,
    intercept=False,
    network=poml.MLP(256, 2, "relu"),
    kernel=poml.Kernel(value_bandwidth=0.2, weight_bandwidth=0.5),
    trainer=poml.Trainer(steps=10_000, batch_size=500, start_batch_size=200, warm_up=0, schedule="constant"),
)


@dataclass(frozen=True)
class Trainee:
    """A bridge, and its loss on a pair of batches."""

    module: nn.Module
    loss: Callable[[Pair], Tensor]

    @property
    def hidden(self) -> list[Tensor]:
        """The weight matrices of the two hidden layers."""
        parameters = self.module.named_parameters()
        return [parameter for name, parameter in parameters if name.endswith(("0.weight", "2.weight"))]


class Rows(NamedTuple):
    """A batch as plain code holds it: standardised, in float32, and with a copy of each next observation."""

    proxy: Tensor
    observation: Tensor
    next_observation: Tensor
    start: Tensor
    pi: Tensor
    next_pi: Tensor
    start_pi: Tensor
    chosen: Tensor
    reward: Tensor
    discount: Tensor
    action: Tensor


def twins(problem: Batch, side: Side, gamma: float = 0.95) -> tuple[Trainee, Trainee]:
    """poml's bridge and the plain one, with the same weights, scaling and bandwidth."""
    spread = reward_spread(problem)
    features = fixed_features(problem, RECIPE, len(problem), Context())
    task = Task(features, partial(Posterior.of, problem, features, RECIPE), Context(), (side,))
    [objective] = RECIPE.objectives(problem, task)
    bridge = objective.bridge
    bandwidth = objective.adversary.bandwidth

    plain = network(len(bridge.basis.scaler.mean), problem.actions)
    bridge.level = 0.0
    bridge.scale = 1.0
    with torch.no_grad():
        bridge.head.copy_(torch.cat([plain[4].bias[:, None], plain[4].weight], 1)[:, None])
    bridge.hidden.get_submodule("network.stack").load_state_dict(plain[:4].state_dict())

    def rows(batch: Batch) -> Rows:
        observations = features.observation.scaler(batch.observation)
        return Rows(
            proxy=features.proxy.scaler(batch.z).float(),
            observation=observations[batch.row].float(),
            next_observation=observations[batch.next_row].float(),
            start=observations[batch.start].float(),
            pi=batch.pi[batch.row].float(),
            next_pi=batch.pi[batch.next_row].float(),
            start_pi=batch.pi[batch.start].float(),
            chosen=batch.chosen.float(),
            reward=batch.reward.float(),
            discount=batch.discount.float(),
            action=batch.action,
        )

    def plain_loss(pair: Pair) -> Tensor:
        first, second = map(rows, pair)
        if side is VALUE:
            return value_loss(plain, first, second, bandwidth) / spread**2
        return weight_loss(plain, first, second, bandwidth, gamma)

    return Trainee(bridge, lambda pair: objective.loss(pair, objective.adversary)), Trainee(plain, plain_loss)


def network(inputs: int, actions: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, actions))


def kernel(x: Tensor, y: Tensor, bandwidth: float) -> Tensor:
    return torch.exp(-((x[:, None, :] - y[None, :, :]) ** 2).sum(2) / (2 * bandwidth**2))


def value_loss(g: nn.Module, first: Rows, second: Rows, bandwidth: float) -> Tensor:
    """PO-MQL's loss E[δ K(Z,Z′) 1(A = A′) δ′] on two standardised batches, for b_V = π·g."""

    def residual(batch: Rows) -> Tensor:
        now = g(batch.observation).gather(1, batch.action[:, None])[:, 0]
        following = (batch.next_pi * g(batch.next_observation)).sum(1)
        return batch.chosen * (batch.reward + batch.discount * following - now)

    same_action = first.action[:, None] == second.action[None, :]
    pairs = kernel(first.proxy, second.proxy, bandwidth) * same_action
    return (residual(first)[:, None] * residual(second)[None, :] * pairs).mean()


def weight_loss(w: nn.Module, first: Rows, second: Rows, bandwidth: float, gamma: float) -> Tensor:
    """PO-MWL's loss for b_W = |w|, normalised in each batch, and f = π·f₁: nine kernel matrices of O, O⁺ and O₀."""

    def terms(batch: Rows) -> list[tuple[Tensor, Tensor, Tensor]]:
        mass = w(batch.proxy).abs().gather(1, batch.action[:, None])[:, 0] * batch.chosen
        mass = mass * (1 - gamma) / (mass * (1 - batch.discount)).mean()
        taken = nn.functional.one_hot(batch.action, batch.pi.shape[1]).to(mass.dtype)
        return [
            (batch.observation, taken, -mass),
            (batch.next_observation, batch.next_pi, batch.discount * mass),
            (batch.start, batch.start_pi, torch.full((len(batch.start),), 1 - gamma)),
        ]

    loss = torch.zeros(())
    second_terms = terms(second)
    for x, x_actions, x_mass in terms(first):
        for y, y_actions, y_mass in second_terms:
            pairs = kernel(x, y, bandwidth) * (x_actions @ y_actions.T)
            loss = loss + (x_mass[:, None] * y_mass[None, :] * pairs).mean()
    return loss
