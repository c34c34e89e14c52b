"""Policy iteration: the policy and its bridges take turns, and a rule is then fitted to the scores that they leave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from poml.data.episodes import Array, Episodes
from poml.errors import require, require_choice, require_count
from poml.learning import classes
from poml.learning.budget import GRAIN, TEMPERATURES, Budget, prices_for, spread_of
from poml.learning.decision import Limits
from poml.learning.inputs import LOT, inputs_for, standardised
from poml.learning.policy import LearnedPolicy
from poml.learning.rules import LinearRule, NetworkRule, decimals_for
from poml.learning.scores import Scorer
from poml.learning.tree import Examples, Tree
from poml.learning.tree_budget import within_budgets
from poml.networks import MLP, Network
from poml.policies.reads import Choices
from poml.solvers.monitor import Context

CLASSES = ("tree", "linear", "network")
SHARPEST = 3.0  # the last turn's softmax, in units of the scores' spread; a sharper one would waste rows
EXPLORING = 0.1  # each action keeps this much of an even share of the rows, as its scores are divided by its share
NOISY_SHARE = 0.2  # of the scores that is not smoothed, so that a class can find an edge
LOT_SIZE = 0.02  # the most that a lot adds to a score, as a share of the scores' spread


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
            all(isinstance(share, Real) and 0 <= float(share) <= 1 for share in shares),
            "`budget` maps an action to the largest share of rows that may get it, as in {'treat': 0.2}.",
        )


@dataclass(frozen=True, eq=False)
class Population:
    """All of the log's decisions, which the budgets count and the printed rule must serve. It has no rewards."""

    seen: pd.DataFrame  # with each row's lot
    limits: Limits
    budget: Budget


@dataclass(frozen=True, eq=False)
class Learner:
    wishes: Wishes
    log: Episodes  # the episodes to learn from
    blank: LearnedPolicy  # with all but its rule
    seen: list[pd.DataFrame]  # what the policy reads at each row of `log`: once, or under each choice of the staff
    population: Population
    scorer: Scorer
    context: Context

    def __call__(self) -> LearnedPolicy:
        examples, episode = self._examples()
        if self.wishes.kind == "tree":
            return self._tree(examples)
        inputs = inputs_for(examples.seen, clip=self.wishes.kind != "linear")
        x, scores, weight = (
            standardised(inputs, examples.seen),
            *map(torch.as_tensor, (examples.scores, examples.weight)),
        )
        rule: LinearRule | NetworkRule
        if self.wishes.kind == "linear":
            matrix = classes.lines(x, scores, weight).get_buffer("matrix").double().numpy()
            rule = LinearRule.of(inputs, matrix, spread_of(x.double().numpy() @ matrix[:-1] + matrix[-1]))
        else:
            hidden = MLP(32) if isinstance(self.wishes.kind, str) else self.wishes.kind
            rule = NetworkRule(inputs, classes.network(x, scores, weight, episode, hidden, self.context.silent()))
        return self._priced(rule)

    def _examples(self) -> tuple[Examples, Tensor]:
        """Each transition under each choice of the staff, with its scores. Also returns each one's episode."""
        log, whole, choices = self.log, self.scorer.encoded, len(self.seen)
        kept, horizon = self.scorer.rows, self.scorer.study.data.design.horizon
        # Entry row · choices + choice is that row under that choice.
        order = np.arange(len(log) * choices).reshape(choices, -1).T.ravel()
        every = pd.concat(self.seen, ignore_index=True).iloc[order].reset_index(drop=True)
        taught = (whole.row[kept].cpu().numpy()[:, None] * choices + np.arange(choices)).ravel()
        mass = (whole.weight * whole.gain if horizon else whole.weight)[kept].cpu().repeat_interleave(choices)
        allowed = np.ones((len(log), len(log.actions)), bool) if log.allowed is None else log.allowed
        is_open = Limits(allowed.repeat(choices, 0), self.blank.support(every, len(log.actions))).open

        x = standardised(inputs_for(every.iloc[taught], clip=True), every)
        scores = self._turns(x, is_open, taught, mass / mass.sum())
        examples = Examples(every.iloc[taught], scores.numpy(), is_open[taught], (mass / mass.sum()).numpy())
        return examples, whole.episode[kept].cpu().repeat_interleave(choices)

    def _turns(self, x: Tensor, is_open: Array, taught: Array, weight: Tensor) -> Tensor:
        """[taught, actions]: the mean of the turns' scores, in which later ones count more.

        The staff's shares are the first policy. Each turn then moves toward a softmax of the smoothed scores so far.
        """
        log, scorer, choices = self.log, self.scorer, len(self.seen)
        logged = np.arange(len(log)) * choices + (log.chosen.clip(0) if choices > 1 else 0)  # entries as in the log
        counted = np.intersect1d(logged, taught)
        smooth = classes.smoother(x[taught], weight, curved=self.wishes.kind != "linear")
        shares = np.bincount(log.action[log.action >= 0], minlength=len(log.actions))
        pi = np.tile(shares / shares.sum(), (len(x), 1))
        total, total_weight = torch.zeros(()), 0
        turns = 1 if scorer.study.data.design.horizon == 1 else self.wishes.turns
        for turn in range(1, turns + 1):
            self.context.workers.stop_if_asked()
            is_blind = scorer.plug_in and not scorer.encoded.observed
            found = scorer(Choices(pi[logged], is_blind, pi.reshape(len(log), -1) if choices > 1 else None))
            self.context.report(turn, {"value": found.value})
            self.context.monitor.advance(2 / turns)

            both = torch.stack([found.scores, found.centre]).cpu()
            total, total_weight = total + turn * (both - both.mean(2, keepdim=True)), total_weight + turn
            scores, naive_scores = total / total_weight
            fitted = smooth(scores, naive_scores)(x).double()
            if turn < turns:
                targets = self.population.budget.targets
                prices = prices_for(fitted[counted].numpy(), is_open[counted], targets, TEMPERATURES[:2])
                sharpness = SHARPEST * turn / (turns - 1) / spread_of(fitted[taught].numpy())
                logits = ((fitted - torch.as_tensor(prices)) * sharpness).masked_fill(
                    torch.as_tensor(~is_open), -torch.inf
                )
                pi = logits.softmax(1).numpy()
                pi = pi + (EXPLORING / pi.shape[1] - pi[taught].mean(0)).clip(0) * is_open
                pi = pi / pi.sum(1, keepdims=True)
        return scores if scorer.plug_in else torch.lerp(fitted[taught], scores, NOISY_SHARE)

    def _tree(self, examples: Examples) -> LearnedPolicy:
        """Under budgets, it is grown on the priced scores, so that its splits lie where the budgets run out."""
        seen, is_open, budget = self.population.seen, self.population.limits.open, self.population.budget
        prices = prices_for(examples.scores, examples.is_open, budget.targets, TEMPERATURES[:3])
        tree = Tree.fit(replace(examples, scores=examples.scores - prices), self.wishes.depth)

        def policy_for(targets: Array) -> LearnedPolicy:
            own = within_budgets(tree, examples, seen, is_open, targets) if len(budget.capped) else tree
            return replace(self.blank, rule=own.simplified(seen, is_open))

        return budget.kept_by(policy_for, self._chosen)

    def _priced(self, rule: LinearRule | NetworkRule) -> LearnedPolicy:
        """With prices that keep to the budgets. If many rows tie at a price, lots decide among them."""
        population, budget = self.population, self.population.budget
        scores, is_open = rule.scores(population.seen), population.limits.open
        spread = spread_of(scores)
        decimals = rule.decimals if isinstance(rule, LinearRule) else decimals_for(spread)

        def under(lottery: Array, targets: Array) -> tuple[float, LearnedPolicy]:
            """Also returns how far the shares are from their targets, where a price holds them."""
            drawn = scores + population.seen[LOT].to_numpy()[:, None] * lottery
            prices = prices_for(drawn, is_open, targets).round(decimals)
            policy = replace(self.blank, rule=rule, prices=prices.tolist(), lottery=lottery.tolist())
            gaps = budget.shares(self._chosen(policy)) - targets
            return float(np.where(prices > 0, np.abs(gaps), gaps.clip(0)).max()), policy

        def policy_for(targets: Array) -> LearnedPolicy:
            lottery = np.zeros(len(targets))
            gap, policy = under(lottery, targets)
            if gap < 3 * GRAIN:
                return policy
            by_score = sorted(budget.capped, key=lambda action: scores[:, action].mean())
            lottery[by_score] = (np.arange(1, len(by_score) + 1) / len(by_score) * LOT_SIZE * spread).round(decimals)
            gap_with_lots, with_lots = under(lottery, targets)
            return with_lots if gap_with_lots < gap / 2 else policy

        return budget.kept_by(policy_for, self._chosen)

    def _chosen(self, policy: LearnedPolicy) -> Array:
        return policy.decided(self.population.seen, self.population.limits.allowed)
