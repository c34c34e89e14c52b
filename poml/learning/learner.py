"""The policy and its bridges take turns, and a class is then fitted to the scores that they leave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from poml.data.episodes import Episodes
from poml.errors import require, require_choice, require_count
from poml.learning import classes
from poml.learning.policy import LearnedPolicy
from poml.learning.scores import Scorer
from poml.learning.tree import Tree
from poml.networks import MLP, Network
from poml.policies.reads import Choices
from poml.solvers.monitor import Context

CLASSES = ("tree", "linear", "network")
SHARPEST = 3.0  # the last turn's softmax, in units of the scores' spread; a sharper one would waste rows
NOISY_SHARE = 0.2  # of the scores that is not smoothed, so that a class can find an edge
DOSE_RANGE = 0.02  # the share of the logged doses at each end that is never advised


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What is to be learned. `poml.learn` explains each."""

    kind: str | Network = "tree"
    depth: int = 3
    reads: Sequence[str] | None = None
    reads_action: bool = False
    reads_proxy: bool = False
    cost: Mapping[Any, float] | float | None = None
    budget: Mapping[Any, float] | None = None
    held_out: float = 0.25
    turns: int = 5

    def __post_init__(self) -> None:
        if not callable(self.kind):
            require_choice("The policy's class", self.kind, CLASSES)
        require_count("depth", self.depth)
        require_count("turns", self.turns)
        require(
            isinstance(self.held_out, float) and 0.05 <= self.held_out <= 0.8, "held_out is a share from 0.05 to 0.8."
        )
        shares = (self.budget or {}).values() if isinstance(self.budget or {}, Mapping) else [None]
        require(
            all(isinstance(share, int | float) and 0 <= share <= 1 for share in shares),
            "`budget` maps an action to the largest share of rows that may get it, as in {'treat': 0.2}.",
        )


@dataclass(frozen=True, eq=False)
class Learner:
    wishes: Wishes
    log: Episodes
    blank: LearnedPolicy  # with all but its rule
    scorer: Scorer
    context: Context

    def __call__(self) -> LearnedPolicy:
        log, wishes, whole, kept = self.log, self.wishes, self.scorer.encoded, self.scorer.rows
        paired = wishes.reads_action and not self.scorer.plug_in
        logs = [replace(log, staff=np.full(len(log), at)) for at in range(len(log.actions))] if paired else [log]
        every = torch.stack([self.blank.inputs(each) for each in logs], 1)  # [rows, choices, inputs]
        rows, episode = whole.row[kept].cpu(), whole.episode[kept].cpu().repeat_interleave(len(logs))
        mass = (whole.weight * (whole.gain if self.scorer.study.data.design.horizon else 1))[kept].cpu()
        x, weight = every[rows].flatten(0, 1), (mass / mass.sum() / len(logs)).repeat_interleave(len(logs))
        logged = every[torch.arange(len(log)), torch.as_tensor(log.chosen.clip(0)) * paired]
        open_to = self._open_to(logged)
        smooth = classes.smoother(x, weight, curved=wishes.kind != "linear")

        # The staff's shares are the first policy. Each turn then follows the mean of the scores so far.
        shares = torch.as_tensor(np.bincount(log.action[log.action >= 0], minlength=len(log.actions)))
        pi, total, counted = (shares / shares.sum()).double().expand(*every.shape[:2], -1), torch.zeros(()), 0
        turns = 1 if self.scorer.study.data.design.horizon == 1 else wishes.turns
        for turn in range(1, turns + 1):
            self.context.workers.stop_if_asked()
            own = pi[torch.arange(len(log)), torch.as_tensor(log.chosen.clip(0)) * paired].numpy()
            found = self.scorer(
                Choices(own, self.scorer.plug_in and not whole.observed, pi.flatten(1).numpy() if paired else None)
            )
            both = torch.stack([found.scores, found.centre]).cpu()
            total, counted = total + turn * (both - both.mean(2, keepdim=True)), counted + turn
            self.context.report(turn, {"value": found.value})
            self.context.monitor.advance(2 / turns)
            scores, centre = total / counted
            fitted = smooth(scores, centre)(every.flatten(0, 1)).double().view(pi.shape)
            prices = self._prices(fitted[rows, torch.as_tensor(log.chosen)[rows] * paired], open_to[rows], mass)
            sharpness = (
                SHARPEST * turn / max(turns - 1, 1) / float(fitted[rows].square().mean().sqrt().clamp(min=1e-12))
            )
            pi = ((fitted - prices) * sharpness).masked_fill(~open_to[:, None], -torch.inf).softmax(2)

        allowed = self._allowed()
        if not self.scorer.plug_in:
            scores = torch.lerp(fitted[rows].flatten(0, 1), scores, NOISY_SHARE)
        if wishes.kind == "tree":
            scores = _where_open(
                scores, open_to[rows].repeat_interleave(len(logs), 0), allowed[rows].repeat_interleave(len(logs), 0)
            )

        rule: nn.Module | None = None
        if wishes.kind != "tree":
            hidden = MLP(32) if isinstance(wishes.kind, str) else wishes.kind
            rule = (
                classes.lines(x, scores, weight)
                if wishes.kind == "linear"
                else classes.network(x, scores, weight, episode, hidden, self.context.silent())
            )

        def under(prices: Tensor) -> LearnedPolicy:
            if rule is None:
                return replace(self.blank, rule=Tree.fit(x, scores - prices, weight, wishes.depth), support=None)
            return replace(self.blank, rule=rule, prices=prices.tolist())

        def taken(prices: Tensor) -> Tensor:
            return under(prices).choose(logged[rows], allowed[rows]).bincount(mass / mass.sum(), len(log.actions))

        return under(classes.priced(taken, self._caps, len(log.actions), 4 * float(fitted.abs().max()) + 1e-9))

    @property
    def _caps(self) -> dict[int, float]:
        """A standard error inside the budget, so that new rows keep to it too."""
        caps, episodes = {}, int(self.scorer.fold.training.sum())
        for name, cap in (self.wishes.budget or {}).items():
            action = self.log.action_label(name)
            require(
                action in self.log.actions,
                f"`budget` names {name!r}, but the actions are {list(self.log.actions)[:20]}.",
            )
            caps[self.log.actions.index(action)] = max(0.0, cap - (cap * (1 - cap) / episodes) ** 0.5)
        require(len(caps) < len(self.log.actions) or sum(caps.values()) >= 1, "The budget leaves some rows no action.")
        return caps

    def _allowed(self) -> Tensor:
        shape = (len(self.log), len(self.log.actions))
        return torch.ones(shape, dtype=torch.bool) if self.log.allowed is None else torch.tensor(self.log.allowed)

    def _open_to(self, x: Tensor) -> Tensor:
        """[rows, actions]: what is allowed, and as far as possible what the log supports."""
        assert self.blank.support
        allowed = self._allowed()
        both = allowed & self.blank.support(x)
        return torch.where(both.any(1, keepdim=True), both, allowed)

    def _prices(self, scores: Tensor, open_to: Tensor, mass: Tensor) -> Tensor:
        def taken(prices: Tensor) -> Tensor:
            return (
                (scores - prices)
                .masked_fill(~open_to, -torch.inf)
                .argmax(1)
                .bincount(mass / mass.sum(), scores.shape[1])
            )

        return classes.priced(taken, self._caps, scores.shape[1], 4 * float(scores.abs().max()) + 1e-9)


def _where_open(scores: Tensor, open_to: Tensor, allowed: Tensor) -> Tensor:
    """An action with no support costs dearly. One that is not allowed earns what the row would get in its place."""
    instead = scores.gather(1, allowed.int().argmax(1, keepdim=True))
    worst = scores.amin(1, keepdim=True) - 10 * scores.square().mean().sqrt()
    return torch.where(open_to, scores, torch.where(allowed, worst, instead))
