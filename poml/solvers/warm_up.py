"""Features from temporal-difference learning with an instrument, as a starting point.

An adversary with few features cannot see a sharp edge in the value, so gradient steps against it never learn one.
TD does. Its gradient is taken mostly at the observation that the proxy predicts, which lets little confounding in.
Only the hidden layers are kept: as the value bridge's first state, and as extra test functions, which are valid
whatever they are.
"""

import copy
from collections.abc import Generator
from dataclasses import replace

import torch
from torch import Tensor, nn

from poml.bases.features import SAMPLE, Basis, Learned, Projected
from poml.sampling import Batch
from poml.solvers.monitor import Context, Progress, Stage
from poml.solvers.sides import Features

ROUND = 100  # steps whose batches are gathered at once
BOUND = 10.0  # on targets, in spreads of the return: off-policy TD can diverge
INSTRUMENTED = 0.8  # the share of the gradient taken at the prediction; all of it is unstable
FLOOR = 0.05  # transitions are drawn in proportion to π(A|O) plus this
GAIN = 3.0  # the learned features' norm, beside fixed ones of norm 1


def warm_up(
    network: Learned, features: Features, data: Batch, steps: int, batch_size: int, lr: float, context: Context
) -> Generator[Progress, None, Features]:
    """Trains the network, and returns the features with its hidden layers added."""
    proxy_scaler, scaler = features.proxy.scaler, features.observation.scaler
    generator = context.generator("warm-up")
    sample = data.draw(SAMPLE, 1, generator)
    seen = scaler(sample.observation[sample.row])
    first_stage = _regress(proxy_scaler(sample.z), seen)
    codes = None if data.action_features is None else data.action_features.codes
    with context.seeded("warm-up head", seen.device):
        outputs = data.actions if codes is None else codes.shape[1]
        head = nn.Linear(network(seen[:2]).shape[1], outputs, device=seen.device, dtype=torch.float32)
    nn.init.zeros_(head.weight)
    layers = nn.Sequential(network.network, head).train()

    def q(inputs: Tensor) -> Tensor:
        return layers(inputs) if codes is None else layers(inputs) @ codes.T

    optimizer = torch.optim.Adam([each for each in layers.parameters() if each.requires_grad], lr, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, 2 - 2 * step / max(steps, 1)))
    level, scale = data.level, data.return_spread
    data = replace(data, weight=data.weight * (data.chosen + FLOOR))
    for begin in range(0, steps, ROUND):
        batch = data.draw(ROUND * batch_size, 1, generator)
        bootstraps, errors = bool(batch.discount.any()), []
        columns = (
            scaler(batch.observation[batch.row]).float(),
            torch.addmm(first_stage[-1], proxy_scaler(batch.z), first_stage[:-1]).float(),
            scaler(batch.observation[batch.next_row]).float(),
            batch.action[:, None],
            ((batch.reward - (1 - batch.discount) * level) / scale).float()[:, None],
            batch.discount[:, None].float(),
            batch.next_row,
        )
        batches = zip(*(column.split(batch_size)[: steps - begin] for column in columns), strict=True)
        for now, predicted, after, action, goal, discount, next_row in batches:
            if bootstraps:
                ahead = discount * batch.in_measure(batch.pi[next_row]).float()
                with torch.no_grad():
                    goal = goal + (q(after).clamp_(-BOUND, BOUND) * ahead).sum(1, keepdim=True)
            if data.observed:
                fitted = tested = q(now).gather(1, action)
            else:
                fitted, instrument = q(torch.cat([now, predicted])).gather(1, action.repeat(2, 1)).chunk(2)
                tested = fitted.lerp(instrument, INSTRUMENTED)
            errors.append((fitted - goal).detach())
            optimizer.zero_grad()
            (errors[-1] * tested).mean().backward()
            optimizer.step()
            schedule.step()
        yield Progress(Stage.WARM_UP, {"more/warm_up_loss": float(torch.cat(errors).square().mean())})
    optimizer.zero_grad()
    frozen = copy.deepcopy(network.eval()).requires_grad_(False)
    gain = GAIN / (float(frozen(seen).square().sum(1).mean().sqrt()) or 1.0)
    observation, proxy = (
        Basis(basis.scaler, [*basis.maps, Projected(frozen, matrix.float(), gain)], basis.intercept, basis.actions)
        for basis, matrix in ((features.observation, _regress(seen, seen)), (features.proxy, first_stage))
    )
    return Features(observation, proxy, features.kernels, network)


def _regress(inputs: Tensor, outputs: Tensor) -> Tensor:
    """Least squares, with the offset as the last row."""
    design = torch.cat([inputs, inputs.new_ones(len(inputs), 1)], 1)
    gram = design.T @ design
    gram.diagonal().add_(1e-6 * len(design))
    coefficients: Tensor = torch.linalg.solve(gram, design.T @ outputs)
    return coefficients
