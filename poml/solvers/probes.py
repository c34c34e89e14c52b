"""Regressions whose gradients show which directions matter: a small network, and a closed form."""

import copy
import math
from collections.abc import Callable, Generator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poml.bases.action_terms import GROUPS, coarse
from poml.bases.features import SAMPLE
from poml.bases.scaling import Scaler
from poml.networks import Layers
from poml.sampling import Batch
from poml.solvers.monitor import Context, Progress, Stage

ROUNDS, MOST_STEPS, BATCH, WIDTH, LR = 4, 100, 256, 32, 0.02  # of a network probe; steps are per round
MOST_CURVED, ABOVE_NOISE, CURVED_RANGE = 4, 3.0, 4.0  # of a linear probe; the range is in standard deviations
MOST_COLUMNS = 200  # among which curves are looked for; the search is cubic in them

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


def probed_actions(sample: Batch) -> tuple[Tensor, int]:
    """Each transition's action, and how many there are. Actions that share features count as a few groups."""
    if sample.action_features is None:
        return sample.action, sample.actions
    return coarse(sample.action_features, sample.action)[sample.action], GROUPS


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
    """Ridge regression on the columns, and on products of the directions along which its errors curve."""
    yield from ()
    return _closed_form_probes(task)[1]


def _closed_form_probes(task: Regression) -> tuple[Probe, Probe]:
    """Without the products, and with them."""
    straight = _ridge_probe(task, lambda inputs: inputs)
    if task.inputs.shape[1] > MOST_COLUMNS:
        return straight, straight
    curved = _curved_directions(task, task.targets - straight(task.inputs, task.action))
    if not curved.shape[1]:
        return straight, straight
    first, second = torch.triu_indices(curved.shape[1], curved.shape[1], device=curved.device)

    def features(inputs: Tensor) -> Tensor:
        along = (inputs @ curved).clamp(-CURVED_RANGE, CURVED_RANGE)
        return torch.cat([inputs, along[:, first] * along[:, second]], 1)

    return straight, _ridge_probe(task, features)


def _ridge_probe(task: Regression, features: Callable[[Tensor], Tensor]) -> Probe:
    """Each action's slopes are shrunk toward shared ones."""
    root = (task.weight / task.weight.mean()).sqrt().float()[:, None]
    design, targets = nn.functional.pad(features(task.inputs), (0, 1), value=1.0) * root, task.targets * root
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
        outputs, design = inputs.new_zeros(len(inputs), slopes.shape[2]), features(inputs)
        for at, each in enumerate(slopes):
            outputs[action == at] = torch.addmm(each[-1], design[action == at], each[:-1])
        return outputs

    return probe


def _curved_directions(task: Regression, errors: Tensor) -> Tensor:
    """[columns, directions]: the principal Hessian directions, as far as two halves of the rows agree on them."""
    inputs, columns = task.inputs.clamp(-CURVED_RANGE, CURVED_RANGE), task.inputs.shape[1]
    halves = torch.arange(len(inputs), device=inputs.device) % 2 == 0

    def hessians_of(half: Tensor) -> Tensor:
        """One for each action and target, as a curve may turn over with the action."""
        parts = [(inputs[rows], errors[rows]) for at in range(task.actions) for rows in [half & (task.action == at)]]
        return torch.stack([(x * error[:, None]).T @ x for x, own in parts for error in own.unbind(1)]).double()

    hessians = hessians_of(halves), hessians_of(~halves)
    signal, noise = ((each @ each).sum(0) for each in (hessians[0] + hessians[1], hessians[0] - hessians[1]))
    energies, directions = torch.linalg.eigh(signal)
    clear = energies > ABOVE_NOISE * torch.linalg.eigvalsh(noise)[-1] if columns else energies > 0
    return directions[:, clear][:, -MOST_CURVED:].float()


def curved_share(data: Batch) -> float:
    """How much of the reward's variance products of columns explain, beyond the columns themselves."""
    sample = data.thinned(2 * SAMPLE)
    seen, rows = sample.observation[sample.row], torch.arange(len(sample), device=sample.row.device)
    rewards = (sample.reward - sample.reward.mean()) / (float(sample.reward.std()) or 1.0)
    inputs = Scaler.fit(seen)(seen).float()
    task = Regression(inputs, *probed_actions(sample), rewards.float()[:, None], 1, sample.weight, rows, rows)
    straight, curved = (float(task.error(probe, rows).mean()) for probe in _closed_form_probes(task))
    return straight - curved
