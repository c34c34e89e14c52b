"""The kernel's metric: which directions among many columns matter.

A probe predicts, from the observation, the reward, the rewards that follow, the target policy and the logged action.
A second probe predicts those findings from the proxy. The metric of each is the mean outer product of its probe's
gradients, so a direction counts wherever the prediction changes along it, linearly or not.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poml.bases.scaling import Scaler
from poml.sampling import Batch
from poml.solvers.monitor import Context, Progress
from poml.solvers.probes import BATCH, Fitter, Probe, Regression, probed_actions

ROWS = 1 << 16  # transitions that the probes see
AHEAD = 5  # later rewards in a target, which show the columns that matter only to later steps
MOST_ACTIONS = 100
RANK = 8  # directions of a target with many columns
HELD_OUT_EVERY, HELD_OUT_ROWS = 6, 4096
# A direction with a share e of the leading one's gradient energy gets the squared length e / (e + knee). Chance alone
# gives about columns / rows, so the knee follows that.
KNEE_PER_CHANCE, HIGHEST_KNEE = 100.0, 0.1
ALONE = 4  # the power of a column's own share that it keeps; a lower one lets rotated useless columns in
SHORTEST, MOST_DIRECTIONS = 0.05, 64  # shorter directions, and any more, are dropped
KERNEL_STEPS, KERNEL_LR = 60, 0.05  # for the parameters of a user's kernel


@dataclass(frozen=True, eq=False)
class Metric:
    """A scaler with its metric, and a sample of scaled points with their targets."""

    scaler: Scaler
    points: Tensor
    targets: Tensor


def learn_metrics(
    data: Batch, observation: Scaler, proxy: Scaler, fit: Fitter, context: Context
) -> Generator[Progress, None, tuple[Metric, Metric]]:
    """The metrics of the observation and of the proxy."""
    surprise = data.reward - (1 - data.discount) * data.level
    ahead = data.reward.new_zeros(len(data.pi))
    for _ in range(AHEAD):
        ahead = ahead.index_put((data.row,), surprise + data.discount * ahead[data.next_row])
    rows = torch.randperm(len(data), generator=context.generator("probe rows"))[:ROWS].to(ahead.device)
    later = (data.discount * ahead[data.next_row])[rows, None]
    sample, surprise = data.select(rows, slice(0)), surprise[rows, None]
    held = sample.episode.unique(return_inverse=True)[1] % HELD_OUT_EVERY == 0
    training, held_out = (mask.nonzero()[:, 0] for mask in (~held | held.all(), held))
    action, actions = probed_actions(sample)
    shared = data.action_features
    taken = _leading(nn.functional.one_hot(action, actions)) if shared is None else _telling(sample, observation)

    def metric_of(
        scaler: Scaler, matrix: Tensor, groups: list[Tensor], by_action: int
    ) -> Generator[Progress, None, tuple[Metric, Tensor, Tensor]]:
        inputs, targets = scaler(matrix[sample.row]).float(), torch.cat(groups, 1)
        task = Regression(
            inputs, action, actions, targets, by_action, sample.weight, training, held_out[:HELD_OUT_ROWS]
        )
        probe = yield from fit(task, context)
        directions = _directions(probe, task, [group.shape[1] for group in groups], data.covariates)
        with torch.no_grad():
            points, fitted = inputs @ directions, probe(inputs, action)
        unit = float(points.var(0, correction=0).mean().sqrt()) or 1.0
        return Metric(scaler.under(directions.double() / unit), points / unit, targets), points, fitted

    groups = [_unit(surprise), _unit(later), _leading(_target(sample)), taken]
    of_observation, points, fitted = yield from metric_of(observation, data.observation, groups, 2)
    if data.observed:
        return of_observation, of_observation
    findings = _leading(torch.cat([_unit(points), _unit(fitted[:, : -taken.shape[1]])], 1)) * math.sqrt(2)
    of_proxy, *_ = yield from metric_of(proxy, data.proxy, [findings, taken], findings.shape[1])
    return of_observation, of_proxy


def train_kernel(kernel: nn.Module, metric: Metric, bandwidth: float, generator: torch.Generator) -> None:
    """Fits a kernel's own parameters, if it has any, by a Gaussian process's likelihood of the probe's targets."""
    parameters = [parameter for parameter in kernel.parameters() if parameter.requires_grad]
    if not parameters:
        return
    log_variances = metric.points.new_full((2,), -1.0, requires_grad=True)  # of the signal and of the noise
    optimizer = torch.optim.Adam([*parameters, log_variances], KERNEL_LR)
    for _ in range(KERNEL_STEPS):
        rows = torch.randperm(len(metric.points), generator=generator)[:BATCH].to(metric.points.device)
        points, (signal, noise) = metric.points[rows] / bandwidth, log_variances.exp()
        covariance = (signal * kernel(points, points)).double() + (noise + 1e-3) * torch.eye(len(rows)).to(points)
        targets = metric.targets[rows].double()
        misfit = (targets * torch.linalg.solve(covariance, targets)).sum(0).mean()
        optimizer.zero_grad()
        (misfit + covariance.slogdet().logabsdet).backward()
        optimizer.step()


def _target(sample: Batch) -> Tensor:
    """Each transition's π. Of many actions, only those whose probability varies most."""
    weights = sample.in_measure(torch.ones_like(sample.pi[:1]))
    spread = (weights * sample.pi[sample.row[:HELD_OUT_ROWS]]).var(0, correction=0)
    varied = spread.topk(min(MOST_ACTIONS, sample.actions)).indices.sort().values
    return weights[:, varied] * sample.pi[sample.row[:, None], varied]


def _telling(sample: Batch, scaler: Scaler) -> Tensor:
    """Each transition's action, along the few directions of its features that the observation says most of."""
    assert sample.action_features is not None
    seen, codes = scaler(sample.observation[sample.row]), sample.action_features.codes.double()
    sums = seen.new_zeros(sample.actions, seen.shape[1]).index_add(0, sample.action, seen - seen.mean(0))
    axes = torch.linalg.svd(codes.T @ sums, full_matrices=False).U[:, :RANK]
    return _leading((codes @ axes)[sample.action])


def _directions(probe: Probe, task: Regression, groups: list[int], covariates: int) -> Tensor:
    """[columns, directions]. Each group of targets counts by the root of the share that the probe explains."""
    inputs, targets = task.inputs[task.held_out].requires_grad_(), task.targets[task.held_out]
    fitted, columns = probe(inputs, task.action[task.held_out]), inputs.shape[1]
    energy = inputs.new_zeros(columns, columns, dtype=torch.float64)
    for outputs, wanted in zip(fitted.split_with_sizes(groups, 1), targets.split_with_sizes(groups, 1), strict=True):
        slopes = [torch.autograd.grad(output.sum(), inputs, retain_graph=True)[0] for output in outputs.unbind(1)]
        outer = sum((slope.T @ slope).double() for slope in slopes) + torch.zeros_like(energy)
        if outer.trace() > 0 and wanted.any():
            explained = 1 - float((outputs.detach() - wanted).square().sum() / wanted.square().sum())
            energy += outer / outer.trace() * math.sqrt(max(explained, 1e-4))
    if not energy.any():
        return torch.eye(columns).to(inputs)
    # A bridge rescales what a regression finds in the noisy columns, and not what it finds in the covariates. So the
    # two blocks are kept apart, as is any column that matters by itself.
    noisy = columns - covariates
    energy = torch.block_diag(energy[:noisy, :noisy], energy[noisy:, noisy:])
    energy /= torch.linalg.eigvalsh(energy)[-1]
    shares, directions = torch.linalg.eigh(energy + torch.diag(energy.diagonal() ** ALONE))
    shares = (shares / shares[-1]).clamp(min=0)
    lengths = (shares / (shares + min(HIGHEST_KNEE, KNEE_PER_CHANCE * columns / task.size))).sqrt()
    return (directions * lengths)[:, lengths > SHORTEST][:, -MOST_DIRECTIONS:].float()


def _unit(targets: Tensor) -> Tensor:
    """Centred, with a total variance of 1, or 0 if they do not vary."""
    centred = targets.double() - targets.double().mean(0)
    size = float(centred.square().sum(1).mean().sqrt())
    return (centred / size if size > 1e-9 * float(targets.abs().max()) else centred * 0).float()


def _leading(targets: Tensor) -> Tensor:
    """The leading principal components, half whitened, so that the lesser ones count too."""
    centred = _unit(targets).double()
    variances, axes = torch.linalg.eigh(centred.T @ centred)
    count = max(1, min(RANK, int((variances > 1e-3 * variances[-1]).sum())))
    return _unit(centred @ axes[:, -count:] / variances[-count:].clamp(min=1e-12) ** 0.25)
