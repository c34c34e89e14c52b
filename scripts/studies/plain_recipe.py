"""The paper's neural recipe written plainly, with broadcast pairwise differences: the baseline of every speed ratio."""

import torch
from torch import Tensor, nn

from poml.bridges.problem import Batch


def network(inputs: int, actions: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, actions))


def kernel(x: Tensor, y: Tensor, bandwidth: float) -> Tensor:
    return torch.exp(-((x[:, None, :] - y[None, :, :]) ** 2).sum(2) / (2 * bandwidth**2))


def value_loss(g: nn.Module, first: Batch, second: Batch, bandwidth: float) -> Tensor:
    """On standardised batches, for b_V = π·g."""

    def residual(batch: Batch) -> Tensor:
        now = g(batch.observation).gather(1, batch.action[:, None])[:, 0]
        following = (batch.next_pi * g(batch.next_observation)).sum(1)
        return batch.chosen * (batch.reward + batch.discount * following - now)

    same_action = first.action[:, None] == second.action[None, :]
    pairs = kernel(first.proxy, second.proxy, bandwidth) * same_action
    return (residual(first)[:, None] * residual(second)[None, :] * pairs).mean()


def weight_loss(w: nn.Module, first: Batch, second: Batch, bandwidth: float, gamma: float) -> Tensor:
    """For b_W = |w|, normalised in each batch, and f = π·f₁: nine kernel matrices between O, O⁺ and O₀."""

    def terms(batch: Batch) -> list[tuple[Tensor, Tensor, Tensor]]:
        mass = w(batch.proxy).abs().gather(1, batch.action[:, None])[:, 0] * batch.chosen
        mass = mass * (1 - gamma) / (mass * (1 - batch.discount)).mean()
        taken = nn.functional.one_hot(batch.action, batch.pi.shape[1]).to(mass.dtype)
        return [
            (batch.observation, taken, -mass),
            (batch.next_observation, batch.next_pi, batch.discount * mass),
            (batch.start, batch.start_pi, torch.full_like(batch.start_weight, 1 - gamma)),
        ]

    loss, others = torch.zeros(()), terms(second)
    for x, x_actions, x_mass in terms(first):
        for y, y_actions, y_mass in others:
            pairs = kernel(x, y, bandwidth) * (x_actions @ y_actions.T)
            loss = loss + (x_mass[:, None] * y_mass[None, :] * pairs).mean()
    return loss
