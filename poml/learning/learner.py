"""Soft policy iteration gives each action a score in each row, and a rule of the wanted class is fitted to those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from pydantic import Field
from torch import Tensor

from poml.data.episodes import Array, Episodes
from poml.errors import require, require_choice
from poml.learning import classes
from poml.learning.budget import GRAIN, TEMPERATURES, Budget, prices_for, spread_of, tree_within_budgets
from poml.learning.decision import Limits
from poml.learning.inputs import LOT, inputs_for, standardised
from poml.learning.policy import LearnedPolicy
from poml.learning.rules import LinearRule, NetworkRule, decimals_for
from poml.learning.scores import Scorer
from poml.learning.tree import Examples, Tree
from poml.networks import MLP, Network
from poml.policies.reads import Choices
from poml.solvers.context import Context
from poml.validation import Number, PositiveCount, validate

CLASSES = ("tree", "linear", "network")
SHARPEST = 3.0  # the last turn's softmax, in units of the scores' spread; a sharper one would waste rows
EXPLORING = 0.1  # each action keeps this much of an even share of the rows, as its scores are divided by its share
NOISY_SHARE = 0.2  # of the scores that is not smoothed, so that a class can find an edge
LOT_SIZE = 0.02  # the most that a lot adds to a score, as a share of the scores' spread


@dataclass(frozen=True, kw_only=True)
class LearnerConfig:
    """Says what is to be learned. `poml.learn` explains each field."""

    kind: str | Network = "tree"
    depth: PositiveCount = 3
    reads: Sequence[str] | None = None
    reads_action: bool = False
    reads_proxy: bool = False
    cost: Mapping[Any, float] | float | None = None
    budget: Mapping[Any, float] | None = None
    held_out: Annotated[Number, Field(ge=0.05, le=0.8)] = 0.25
    turns: PositiveCount = 5

    def __post_init__(self) -> None:
        if not callable(self.kind):
            require_choice("The policy's class", self.kind, CLASSES)
        validate(self)
        budget = self.budget or {}
        require(
            isinstance(budget, Mapping) and all(_is_share(share) for share in budget.values()),
            "`budget` maps an action to the largest share of rows that may get it, as in {'treat': 0.2}.",
        )


def _is_share(value: Any) -> bool:
    return isinstance(value, Real) and 0 <= float(value) <= 1


@dataclass(frozen=True, eq=False)
class Population:
    """Holds all of the log's decisions, which the budgets count and the printed rule must serve. It has no rewards."""

    seen: pd.DataFrame  # with each row's lot
    limits: Limits
    budget: Budget


@dataclass(frozen=True, eq=False)
class Learner:
    """Learns a policy when it is called.

    It works on entries. An entry is a row of the log under one choice of the staff, and has the number
    row · choices + choice. Unless the policy reads both the staff's choice and the observation, entries are rows.
    """

    config: LearnerConfig
    log: Episodes  # the episodes to learn from
    blank: LearnedPolicy  # with all but its rule
    seen: list[pd.DataFrame]  # what the policy reads at each row of `log`: once, or under each choice of the staff
    population: Population
    scorer: Scorer
    context: Context

    def __call__(self) -> LearnedPolicy:
        examples, episode = self._scored_examples()
        if self.config.kind == "tree":
            return self._fit_tree(examples)
        return self._with_prices(self._fit_rule(examples, episode))

    def _scored_examples(self) -> tuple[Examples, Tensor]:
        """Returns the training entries with their scores, and the episode of each."""
        log = self.log
        whole = self.scorer.fold.batch
        is_training = self.scorer.is_training
        choices = len(self.seen)

        order = np.arange(len(log) * choices).reshape(choices, -1).T.ravel()
        entries = pd.concat(self.seen, ignore_index=True).iloc[order].reset_index(drop=True)
        training_rows = whole.row[is_training].cpu().numpy()
        training = (training_rows[:, None] * choices + np.arange(choices)).ravel()

        mass = whole.weight
        if self.scorer.study.data.design.horizon:
            mass = mass * whole.gain
        mass = mass[is_training].cpu().repeat_interleave(choices)
        weight = mass / mass.sum()

        allowed = np.ones((len(log), len(log.actions)), bool) if log.allowed is None else log.allowed
        supported = self.blank.support(entries, len(log.actions))
        is_open = Limits(allowed.repeat(choices, 0), supported).open

        x = standardised(inputs_for(entries.iloc[training], clip=True), entries)
        scores = self._policy_iteration(x, is_open, training, weight)
        examples = Examples(entries.iloc[training], scores.numpy(), is_open[training], weight.numpy())
        return examples, whole.episode[is_training].cpu().repeat_interleave(choices)

    def _policy_iteration(self, x: Tensor, is_open: Array, training: Array, weight: Tensor) -> Tensor:
        """Alternates between scoring a policy and improving it, starting from the staff's shares of the actions.

        Turn k scores the present policy, and subtracts each row's mean to get the advantages Γₖ. The mean so far,
        Σₖ k Γₖ / Σₖ k, is smoothed by a regression f on x. The next policy is π(a | x) ∝ exp(β (f(x, a) − λₐ)),
        where λ are the budgets' prices and β grows with k.

        Args:
            x: [entries, d], the standardised inputs.
            is_open: [entries, actions].
            training: The numbers of the training entries.
            weight: [training], which sums to 1.

        Returns:
            [training, actions], the scores to fit a rule to.
        """
        logged = self._logged_entries()
        budgeted = np.intersect1d(logged, training)
        smooth = classes.smoother(x[training], weight, curved=self.config.kind != "linear")
        turns = 1 if self.scorer.study.data.design.horizon == 1 else self.config.turns

        counts = np.bincount(self.log.action[self.log.action >= 0], minlength=len(self.log.actions))
        pi = np.tile(counts / counts.sum(), (len(x), 1))
        weighted_sum = torch.zeros(())
        total_weight = 0
        for turn in range(1, turns + 1):
            self.context.stop_if_asked()
            scored = self.scorer(self._as_choices(pi, logged))
            self.context.report(turn, {"value": scored.value})
            self.context.monitor.advance(2 / turns)

            both_scores = torch.stack([scored.scores, scored.naive_scores]).cpu()
            advantages = both_scores - both_scores.mean(2, keepdim=True)
            weighted_sum = weighted_sum + turn * advantages
            total_weight += turn
            scores, naive_scores = weighted_sum / total_weight
            smoothed = smooth(scores, naive_scores)(x).double()

            if turn < turns:
                targets = self.population.budget.targets
                prices = prices_for(smoothed[budgeted].numpy(), is_open[budgeted], targets, TEMPERATURES[:2])
                sharpness = SHARPEST * turn / (turns - 1) / spread_of(smoothed[training].numpy())
                pi = _softmax_policy((smoothed - torch.as_tensor(prices)) * sharpness, is_open, training)

        if self.scorer.plug_in:
            return scores
        return torch.lerp(smoothed[training], scores, NOISY_SHARE)

    def _logged_entries(self) -> Array:
        """[rows]: each row's entry under the choice that the staff really made."""
        choices = len(self.seen)
        rows = np.arange(len(self.log))
        if choices == 1:
            return rows
        return rows * choices + self.log.chosen.clip(0)

    def _as_choices(self, pi: Array, logged: Array) -> Choices:
        """Puts the probabilities `pi` [entries, actions] into the form that the scorer takes."""
        is_blind = self.scorer.plug_in and not self.scorer.fold.batch.observed
        by_choice = pi.reshape(len(self.log), -1) if len(self.seen) > 1 else None
        return Choices(pi[logged], is_blind, by_choice)

    def _fit_rule(self, examples: Examples, episode: Tensor) -> LinearRule | NetworkRule:
        kind = self.config.kind
        inputs = inputs_for(examples.seen, clip=kind != "linear")
        x = standardised(inputs, examples.seen)
        scores = torch.as_tensor(examples.scores)
        weight = torch.as_tensor(examples.weight)
        if kind == "linear":
            matrix = classes.fit_linear(x, scores, weight).get_buffer("matrix").double().numpy()
            fitted = x.double().numpy() @ matrix[:-1] + matrix[-1]
            return LinearRule.of(inputs, matrix, spread_of(fitted))
        hidden = MLP(32) if isinstance(kind, str) else kind
        return NetworkRule(inputs, classes.fit_network(x, scores, weight, episode, hidden, self.context.silent()))

    def _fit_tree(self, examples: Examples) -> LearnedPolicy:
        """Grows the tree on the scores less the budgets' prices, so that its splits lie where the budgets run out."""
        seen = self.population.seen
        is_open = self.population.limits.open
        budget = self.population.budget
        prices = prices_for(examples.scores, examples.is_open, budget.targets, TEMPERATURES[:3])
        grown = Tree.fit(replace(examples, scores=examples.scores - prices), self.config.depth)

        def policy_for(targets: Array) -> LearnedPolicy:
            tree = grown
            if len(budget.capped):
                tree = tree_within_budgets(grown, examples, seen, is_open, targets)
            return replace(self.blank, rule=tree.simplified(seen, is_open))

        return budget.enforce(policy_for, self._chosen)

    def _with_prices(self, rule: LinearRule | NetworkRule) -> LearnedPolicy:
        """Adds the prices that keep a rule to the budgets. If many rows tie at a price, lots decide among them."""
        seen = self.population.seen
        is_open = self.population.limits.open
        budget = self.population.budget
        scores = rule.scores(seen)
        spread = spread_of(scores)
        decimals = rule.decimals if isinstance(rule, LinearRule) else decimals_for(spread)

        def priced(lottery: Array, targets: Array) -> tuple[LearnedPolicy, float]:
            """Returns the policy, and the largest gap between an action's share and its target."""
            scores_with_lots = scores + seen[LOT].to_numpy()[:, None] * lottery
            prices = prices_for(scores_with_lots, is_open, targets).round(decimals)
            policy = replace(self.blank, rule=rule, prices=prices.tolist(), lottery=lottery.tolist())
            excess = budget.shares(self._chosen(policy)) - targets
            # Complementary slackness: only an action with no price may fall short of its target.
            gaps = np.where(prices > 0, np.abs(excess), excess.clip(0))
            return policy, float(gaps.max())

        def policy_for(targets: Array) -> LearnedPolicy:
            lottery = np.zeros(len(targets))
            policy, gap = priced(lottery, targets)
            if gap < 3 * GRAIN:
                return policy
            # Each budgeted action gets another slope in the lot, which also breaks the ties between two of them.
            by_score = sorted(budget.capped, key=lambda action: scores[:, action].mean())
            ranks = np.arange(1, len(by_score) + 1) / len(by_score)
            lottery[by_score] = (ranks * LOT_SIZE * spread).round(decimals)
            policy_with_lots, gap_with_lots = priced(lottery, targets)
            return policy_with_lots if gap_with_lots < gap / 2 else policy

        return budget.enforce(policy_for, self._chosen)

    def _chosen(self, policy: LearnedPolicy) -> Array:
        return policy.decided(self.population.seen, self.population.limits.allowed)


def _softmax_policy(logits: Tensor, is_open: Array, training: Array) -> Array:
    """[entries, actions]: the softmax over the open actions, topped up for any action that it would hardly take."""
    pi = logits.masked_fill(torch.as_tensor(~is_open), -torch.inf).softmax(1).numpy()
    least_share = EXPLORING / pi.shape[1]
    shortfall = (least_share - pi[training].mean(0)).clip(0)
    pi = pi + shortfall * is_open
    return pi / pi.sum(1, keepdims=True)
