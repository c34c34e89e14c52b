"""The paper's neural recipe written plainly, with broadcast pairwise differences: the baseline of every speed ratio."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import torch
from torch import Tensor, nn

import poml
from poml.bridges.problem import Batch, Problem
from poml.solvers.monitor import Context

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
    module: nn.Module
    loss: Callable[[Batch], Tensor]  # of a pair of batches whose rows take turns

    @property
    def hidden(self) -> list[Tensor]:
        return [
            parameter for name, parameter in self.module.named_parameters() if name.endswith(("0.weight", "2.weight"))
        ]


def twins(problem: Problem, side: str, gamma: float = 0.95) -> tuple[Trainee, Trainee]:
    """poml's bridge and the plain one, with the same weights, scaling and bandwidth."""
    context = Context()
    spaces = RECIPE.spaces(problem, problem, context)
    bridge, loss = (
        RECIPE.new_bridge(side, problem, spaces, context),
        RECIPE.loss(side, problem, spaces.tests[side], context),
    )
    proxy, seen = spaces.tests["value"].scaler, spaces.tests["weight"].scaler
    bandwidth = RECIPE.kernel.width(side, spaces.tests[side].scaler(RECIPE.sample(problem, side, context)))
    plain = network(len(bridge.basis.scaler.mean), problem.actions)
    bridge.level, bridge.scale, spread = 0.0, 1.0, problem.spread
    with torch.no_grad():
        bridge.head.copy_(torch.cat([plain[4].bias[:, None], plain[4].weight], 1)[:, None])
    bridge.basis.maps[0].get_submodule("network.stack").load_state_dict(plain[:4].state_dict())

    def standardised(batch: Batch) -> Batch:
        scaled = {name: seen(getattr(batch, name)) for name in ("observation", "next_observation", "start")}
        batch = replace(batch, proxy=proxy(batch.proxy), **scaled)
        return replace(batch, **{f.name: getattr(batch, f.name).float() for f in fields(batch) if f.name != "action"})

    def plain_loss(pair: Batch) -> Tensor:
        first, second = halves(standardised(pair))
        if side == "value":
            return value_loss(plain, first, second, bandwidth) / spread**2
        return weight_loss(plain, first, second, bandwidth, gamma)

    return Trainee(bridge, partial(loss, bridge)), Trainee(plain, plain_loss)


def halves(pair: Batch) -> list[Batch]:
    return [Batch(**{name: rows[half::2].contiguous() for name, rows in vars(pair).items()}) for half in range(2)]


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
