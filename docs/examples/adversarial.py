"""A solver of one's own, whose adversaries are networks that train against the bridges."""

from dataclasses import dataclass

import torch
from torch import nn

import poml
from poml.losses import po_mql_loss, po_mwl_loss
from poml.networks import ValueBridge, WeightBridge
from poml.sampling import Sampler


class Critic(nn.Module):
    """A test function f. Its gain M(f) − E[f²]/2 has its maximum at 0 only where the moment M is 0 for every f."""

    def __init__(self, inputs, actions, width, lr):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, actions))
        self.optimizer = torch.optim.Adam(self.parameters(), lr, betas=(0.5, 0.9), maximize=True)

    def gain(self, moment, coefficients):
        f = self.network(moment.points.nan_to_num().float())  # [points, actions]
        if moment.pi is not None:  # the weight bridge's test functions have the form π·f
            f = moment.pi * f
        return (coefficients * f).sum() - f.square().mean() / 2

    def forward(self, first, second):
        """An adversary for poml's losses: it climbs on one batch's moment, and then judges the other's."""
        for _ in range(3):
            self.optimizer.zero_grad()
            self.gain(first, first.coefficients.detach()).backward()
            self.optimizer.step()
        return self.gain(second, second.coefficients)


@dataclass
class Adversarial(poml.Solver):
    steps: int = 300
    lr: float = 2e-2
    width: int = 16

    def fit(self, train):
        value = ValueBridge.for_data(train, poml.MLP(self.width), form="pi_g")
        weight = WeightBridge.for_data(train, poml.MLP(self.width))
        value_critic = Critic(train.proxy.shape[1], train.actions, self.width, self.lr)
        weight_critic = Critic(train.observation.shape[1], train.actions, self.width, self.lr)
        optimizer = torch.optim.Adam([*value.parameters(), *weight.parameters()], self.lr, betas=(0.5, 0.9))
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)

        for step, pair in enumerate(Sampler(train, self.steps), 1):
            value_loss = po_mql_loss(value, pair, value_critic)
            weight_loss = po_mwl_loss(weight, pair, weight_critic)
            optimizer.zero_grad()
            (value_loss + weight_loss).backward()
            optimizer.step()
            scheduler.step()
            if step % 10 == 0 or step == self.steps:
                yield value, weight, {"value_loss": value_loss, "weight_loss": weight_loss}
