"""Features from temporal-difference learning with an instrument, as a starting point.

An adversary with few features cannot see a sharp edge in the value, so gradient steps against it never learn one.
TD does. Its gradient is taken mostly at the observation that the proxy predicts, which lets little confounding in.
Only the hidden layers are kept: as the value bridge's first state, and as extra test functions, which are valid
whatever they are.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from poml.bridges.features import SAMPLE, Scaler
from poml.bridges.networks import Learned, Projected
from poml.bridges.problem import Problem
from poml.solvers.monitor import Context
from poml.solvers.trainer import Adam, Trainer

SEGMENT = 100  # steps whose batches are gathered at once
BOUND = 10.0  # on targets, in spreads of the return: off-policy TD can diverge
INSTRUMENTED = 0.8  # the share of the gradient taken at the prediction; all of it is unstable
FLOOR = 0.05  # transitions are drawn in proportion to π(A|O) plus this
GAIN = 3.0  # the learned features' norm, beside fixed ones of norm 1


def warm_up(
    network: Learned, scalers: dict[str, Scaler], data: Problem, trainer: Trainer, context: Context
) -> dict[str, Projected]:
    """Trains the network, and returns it as test functions for each side. `scalers` are those sides' own."""
    proxy_scaler, scaler = scalers["value"], scalers["weight"]
    generator = context.generator("warm-up")
    sample = data.draw(SAMPLE, 1, generator).batch()
    seen = scaler(sample.observation)
    first_stage = _regress(proxy_scaler(sample.proxy), seen)
    with context.seeded("warm-up head", seen.device):
        head = nn.Linear(network(seen[:2]).shape[1], data.actions, device=seen.device)
    nn.init.zeros_(head.weight)
    q = nn.Sequential(network.network, head).train()
    optimiser, level, scale = Adam(q), data.level, data.return_spread
    data = replace(data, weight=data.weight * (data.chosen + FLOOR))
    for begin in range(0, trainer.warm_up, SEGMENT):
        context.workers.stop_if_asked()
        batch = data.draw(SEGMENT * trainer.batch_size, 1, generator).batch()
        bootstraps = bool(batch.discount.any())
        columns = (
            scaler(batch.observation).float(),
            torch.addmm(first_stage[-1], proxy_scaler(batch.proxy), first_stage[:-1]).float(),
            scaler(batch.next_observation).float(),
            batch.action[:, None],
            ((batch.reward - (1 - batch.discount) * level) / scale).float()[:, None],
            (batch.discount[:, None] * batch.next_pi).float(),
        )
        batches = zip(*(column.split(trainer.batch_size) for column in columns), strict=True)
        for step, (now, predicted, after, action, goal, ahead) in zip(
            range(begin, trainer.warm_up), batches, strict=False
        ):
            if bootstraps:
                with torch.no_grad():
                    goal = goal + (q(after).clamp_(-BOUND, BOUND) * ahead).sum(1, keepdim=True)
            if data.observed:
                fitted = tested = q(now).gather(1, action)
            else:
                fitted, instrument = q(torch.cat([now, predicted])).gather(1, action.repeat(2, 1)).chunk(2)
                tested = fitted.lerp(instrument, INSTRUMENTED)
            loss = ((fitted - goal).detach() * tested).mean()
            optimiser.step(loss, trainer.warm_up_lr * min(1, 2 * (1 - step / trainer.warm_up)))
    with torch.no_grad():
        gain = GAIN / (float(network.eval()(seen).square().sum(1).mean().sqrt()) or 1.0)
    return {"value": Projected(network, first_stage, gain), "weight": Projected(network, _regress(seen, seen), gain)}


def _regress(inputs: Tensor, outputs: Tensor) -> Tensor:
    """Least squares, with the offset as the last row."""
    design = torch.cat([inputs, inputs.new_ones(len(inputs), 1)], 1)
    gram = design.T @ design
    gram.diagonal().add_(1e-6 * len(design))
    coefficients: Tensor = torch.linalg.solve(gram, design.T @ outputs)
    return coefficients
