"""The kernel's metric: which directions among many columns matter.

A probe predicts, from the observation, the reward, the rewards that follow, the target policy and the logged action.
A second probe predicts those findings from the proxy. The metric of each is the mean outer product of its probe's
gradients, so a direction counts wherever the prediction changes along it, linearly or not.
"""

import copy
import math
from collections.abc import Callable, Generator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poml.features import Scaler
from poml.networks import Layers
from poml.sampling import Batch
from poml.solvers.monitor import Context, Progress, Stage

ROWS = 1 << 16  # transitions that the probes see
AHEAD = 5  # later rewards in a target, which show the columns that matter only to later steps
RANK = 8  # directions of a target with many columns
HELD_OUT_EVERY, HELD_OUT_ROWS = 6, 4096
ROUNDS, MOST_STEPS, BATCH, WIDTH, LR = 4, 100, 256, 32, 0.02  # of a network probe; steps are per round
# A direction with a share e of the leading one's gradient energy gets the squared length e / (e + knee). Chance alone
# gives about columns / rows, so the knee follows that.
KNEE_PER_CHANCE, HIGHEST_KNEE = 100.0, 0.1
ALONE = 4  # the power of a column's own share that it keeps; a lower one lets rotated useless columns in
SHORTEST = 0.05  # shorter directions are dropped
KERNEL_STEPS, KERNEL_LR = 60, 0.05  # for the parameters of a user's kernel

Probe = Callable[[Tensor, Tensor], Tensor]  # of scaled inputs and actions


@dataclass(frozen=True, eq=False)
class Regression:
    """What a probe is fitted to. The first `by_action` targets may depend on the action."""

    inputs: Tensor
    action: Tensor
    actions: int
    targets: Tensor
    by_action: int
    weight: Tensor
    training: Tensor  # row numbers
    held_out: Tensor

    @property
    def size(self) -> float:
        weight = self.weight[self.training]
        return float(weight.sum() ** 2 / weight.square().sum())

    def error(self, probe: Probe, rows: Tensor) -> Tensor:
        return (probe(self.inputs[rows], self.action[rows]) - self.targets[rows]).square().sum(1)


Fitter = Callable[[Regression, Context], Generator[Progress, None, Probe]]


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
    taken = _leading(nn.functional.one_hot(sample.action, data.actions))

    def metric_of(
        scaler: Scaler, matrix: Tensor, groups: list[Tensor], by_action: int
    ) -> Generator[Progress, None, tuple[Metric, Tensor, Tensor]]:
        inputs, targets = scaler(matrix[sample.row]).float(), torch.cat(groups, 1)
        task = Regression(
            inputs, sample.action, data.actions, targets, by_action, sample.weight, training, held_out[:HELD_OUT_ROWS]
        )
        probe = yield from fit(task, context)
        directions = _directions(probe, task, [group.shape[1] for group in groups], data.covariates)
        with torch.no_grad():
            points, fitted = inputs @ directions, probe(inputs, sample.action)
        unit = float(points.var(0, correction=0).mean().sqrt()) or 1.0
        return Metric(scaler.under(directions.double() / unit), points / unit, targets), points, fitted

    groups = [_unit(surprise), _unit(later), _leading(data.pi[sample.row]), taken]
    of_observation, points, fitted = yield from metric_of(observation, data.observation, groups, 2)
    if data.observed:
        return of_observation, of_observation
    findings = _leading(torch.cat([_unit(points), _unit(fitted[:, : -taken.shape[1]])], 1)) * math.sqrt(2)
    of_proxy, *_ = yield from metric_of(proxy, data.proxy, [findings, taken], findings.shape[1])
    return of_observation, of_proxy


def network_probe(task: Regression, context: Context) -> Generator[Progress, None, Probe]:
    """A small network, with a group penalty on its columns, as it was at its best held-out error."""
    width, own = task.targets.shape[1], task.by_action
    with context.seeded("probe", task.inputs.device):
        hidden, head = Layers(task.inputs.shape[1], WIDTH, 2, "silu"), nn.Linear(WIDTH, width + task.actions * own)
    nn.init.zeros_(head.weight), nn.init.zeros_(head.bias)
    network = nn.Sequential(hidden, head).to(task.inputs.device, torch.float32)

    def probe(inputs: Tensor, action: Tensor) -> Tensor:
        outputs = network(inputs)
        columns = width + own * action[:, None] + torch.arange(own, device=action.device)
        return outputs[:, :width] + nn.functional.pad(outputs.gather(1, columns), (0, width - own))

    steps = min(MOST_STEPS, 10 + len(task.training) // 200)
    optimizer = torch.optim.Adam(network.parameters(), LR, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, 2 - 2 * step / (ROUNDS * steps)))
    chances, generator = task.weight[task.training].cpu(), context.generator("probe batches")
    first_layer, penalty, best = next(hidden.parameters()), task.size**-0.5, (math.inf, network.state_dict())
    for _ in range(ROUNDS):
        drawn = torch.multinomial(chances, steps * BATCH, replacement=True, generator=generator)
        for rows in task.training[drawn.to(task.training.device)].split(BATCH):
            optimizer.zero_grad()
            (task.error(probe, rows).mean() + penalty * first_layer.norm(dim=0).sum()).backward()
            optimizer.step()
            schedule.step()
        with torch.no_grad():
            weight = task.weight[task.held_out]
            error = float(task.error(probe, task.held_out).double() @ weight / weight.sum())
        if error < best[0]:
            best = (error, copy.deepcopy(network.state_dict()))
        yield Progress(Stage.METRIC, {"more/metric_loss": error})
    network.requires_grad_(False).load_state_dict(best[1])
    return probe


def linear_probe(task: Regression, context: Context) -> Generator[Progress, None, Probe]:
    """Ridge regression, with each action's slopes shrunk toward shared ones."""
    yield from ()
    root = (task.weight / task.weight.mean()).sqrt().float()[:, None]
    design, targets = nn.functional.pad(task.inputs, (0, 1), value=1.0) * root, task.targets * root
    groups = [task.action == action for action in range(task.actions)]
    gram, pull = (
        torch.stack([design[rows].T @ right[rows] for rows in groups]).double() for right in (design, targets)
    )
    ridge = design.shape[1] * torch.eye(design.shape[1], dtype=gram.dtype, device=gram.device)
    shared = torch.linalg.solve(gram.sum(0) + ridge, pull.sum(0))
    own = torch.linalg.solve(gram + 3 * ridge, pull - gram @ shared)
    own[:, :, task.by_action :] = 0
    slopes = (shared + own).float()

    def probe(inputs: Tensor, action: Tensor) -> Tensor:
        outputs = inputs.new_zeros(len(inputs), slopes.shape[2])
        for at, each in enumerate(slopes):
            outputs[action == at] = torch.addmm(each[-1], inputs[action == at], each[:-1])
        return outputs

    return probe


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
    return (directions * lengths)[:, lengths > SHORTEST].float()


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
