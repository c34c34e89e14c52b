"""Both moments as one linear system, for a value bridge and test functions that are linear in features.

Let φ(o,a) be the features of an observation and an action, and Ψ(z,a) the test functions. The bridge π·g + h has the
features Φ = (π φ, H_SCALE φ). With the constant ℓ = `level`, it is b_V = ℓ π + Φᵀθ. Its residual is δ = y − xᵀθ, where

    y = π (R − (1 − γc) ℓ)
    x = Φ(O,A) − γc π Σₐ Φ(O⁺,a).

So the value moment E[Ψ δ] is r − Mθ, with r = E[Ψ y] and M = E[Ψ xᵀ]. For a weight bridge b_W = ωᵀΨ, the weight
moment is its transpose ν − Mᵀω, where ν is what each coefficient adds to (1−γ) E[v(O₀)].

`poml.losses` has the same moments for any bridge, by autograd. A test holds the two together.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from poml.bases.action_terms import Terms
from poml.bases.basis import Basis
from poml.bases.chunks import CHUNK
from poml.bases.forms import FORM_PARTS, form_factors
from poml.sampling import Batch
from poml.sampling.subsets import select
from poml.sampling.summaries import effective_size, sums_by, times_base

NOISE_ROWS = 4096  # transitions behind the residuals' variance
LEAST_VARIANCE = 1e-3  # of an action's residuals, as a share of the largest


@dataclass(frozen=True, eq=False)
class System:
    """The moments r − Mθ of m test functions, for p coefficients θ."""

    cross: Tensor  # M [m, p]
    reward: Tensor  # r [m]
    gram: Tensor  # Σ [m, m]: n times the moments' covariance, for residuals of variance 1
    sample: Tensor  # [rows, p + 1]: (x, y) of some transitions, scaled so that a sum of squares is a mean square
    size: float  # n, the effective number of transitions

    def noise(self, coefficients: Tensor) -> float:
        """The variance σ² of the residuals y − xᵀθ."""
        return float((self.sample[:, -1] - self.sample[:, :-1] @ coefficients).square().sum())


@dataclass(frozen=True, eq=False)
class Linear:
    """A value bridge that is linear in the features of `basis`, on the transitions of `problem`."""

    problem: Batch
    basis: Basis
    form: str
    level: float

    @cached_property
    def terms(self) -> Terms:
        return terms_of(self.basis, self.problem)

    @cached_property
    def value_slopes(self) -> Tensor:
        """ν [1, p]: what each coefficient adds to (1−γ) E[v(O₀)]."""
        return self.starts(self.problem.start_weight[:, None])

    @torch.no_grad()
    def starts(self, weights: Tensor, problem: Batch | None = None) -> Tensor:
        """[k, p]: what each coefficient adds to Σ weights·v(O₀), for weights [first observations, k]."""
        problem = problem or self.problem
        total = weights.new_zeros(())
        for rows, chunk_weights in zip(problem.start.split(CHUNK), weights.split(CHUNK), strict=True):
            phi = self.basis.at(problem.observation, rows)
            factors = form_factors(problem.pi[rows], self.form)
            features = torch.cat([self.terms.rows(times_base(problem, factor, rows), phi) for factor in factors], 1)
            total = total + chunk_weights.T @ features.double()
        return total

    @torch.no_grad()
    def residual_slopes(self, weights: Iterable[Tensor]) -> Tensor:
        """E[b_W xᵀ] [k, p], for k weight bridges whose outputs [CHUNK, k] come a chunk of transitions at a time."""
        total = self.problem.reward.new_zeros(1, 1)
        for begin, chunk_weights in zip(range(0, len(self.problem), CHUNK), weights, strict=False):
            chunk = _Chunk(self, select(self.problem, slice(begin, begin + CHUNK), slice(0)))
            total = total + chunk.regressor_sums(chunk.weighted(chunk_weights))
        return total

    def imbalance(self, weights: Tensor, groups: Tensor) -> Tensor:
        """The weight moment ν − E[b_W x] [k, p] of b_W [n], within each of k masks `groups` [episodes, k]."""
        problem = self.problem
        chunks = zip(problem.episode.split(CHUNK), weights.split(CHUNK), strict=True)
        slopes = self.residual_slopes(groups[episode] * chunk_weights[:, None] for episode, chunk_weights in chunks)
        return self.starts(groups[problem.start_episode] * problem.start_weight[:, None]) - slopes

    @torch.no_grad()
    def systems(self, tests: Basis) -> tuple[System, System]:
        """The proximal system, tested by features of the proxy, and the naive one, in one pass over the rows.

        The naive system is LSTDQ's: g alone, tested by its own features, with a residual that is not multiplied by π.
        """
        problem, terms = self.problem, self.terms
        test_terms = terms_of(tests, problem)
        coefficients = len(FORM_PARTS[self.form]) * terms.size
        variances = self._residual_variances()

        # Each of these is [M, r, Σ] side by side. Taking one action at a time skips all products with 0.
        proximal = problem.reward.new_zeros(test_terms.size, coefficients + 1 + test_terms.size)
        naive = problem.reward.new_zeros(terms.size, terms.size + 1 + terms.size)
        for action in problem.action.bincount().nonzero()[:, 0].tolist():
            indicator = torch.zeros_like(variances)
            indicator[action] = 1
            for steps in (problem.action == action).nonzero()[:, 0].split(CHUNK):
                chunk = _Chunk(self, select(problem, steps, slice(0)), indicator)
                psi = tests.at(problem.proxy, chunk.batch.row).to(chunk.phi)
                weighted_psi = chunk.weighted(psi)
                cross = chunk.regressor_sums(weighted_psi)
                reward = chunk.reward_sums(weighted_psi, chunk.batch.chosen)
                gram = variances[action] * test_terms.summed(weighted_psi, indicator, psi)
                test_terms.add(proximal, action, torch.cat([cross, reward, gram], 1))

                weighted_phi = chunk.weighted(chunk.phi)
                gram = chunk.present_sums(weighted_phi)
                cross = gram - chunk.next_sums(weighted_phi, under_pi=True)
                reward = chunk.reward_sums(weighted_phi, 1.0)
                terms.add(naive, action, torch.cat([cross, reward, gram], 1))

        proximal_sample, naive_sample = self._noise_samples(variances)
        size = effective_size(problem.weight)
        return _system(proximal, proximal_sample, size), _system(naive, naive_sample, size)

    @torch.no_grad()
    def block_deviations(self, tests: Basis, count: int) -> Tensor:
        """[blocks, m, p + 1] in float32: what up to `count` blocks of episodes each add to [M, r], less the mean."""
        problem = self.problem
        test_terms = terms_of(tests, problem)
        block = problem.episode.unique(return_inverse=True)[1] % count
        by_block = []
        for number in range(int(block.max()) + 1):
            sums = problem.reward.new_zeros(())
            for steps in (block == number).nonzero()[:, 0].split(CHUNK):
                chunk = _Chunk(self, select(problem, steps, slice(0)))
                batch = chunk.batch
                psi = chunk.weighted(test_terms.rows(batch.action, tests.at(problem.proxy, batch.row).to(chunk.phi)))
                sums = sums + torch.cat([chunk.regressor_sums(psi), chunk.reward_sums(psi, batch.chosen)], 1)
            by_block.append(sums.float())
        deviations = torch.stack(by_block)
        return deviations.sub_(deviations.mean(0))

    def centred_rewards(self, batch: Batch) -> Tensor:
        """R − (1 − γc)·level [n]: the rewards, less what the constant value `level` expects of them."""
        return batch.reward - (1 - batch.discount) * self.level

    def _residual_variances(self) -> Tensor:
        """E[π² | A] [actions], by which the factor π scales the variance of each action's residuals."""
        problem = self.problem
        squares = sums_by(problem.action, problem.weight * problem.chosen**2, problem.actions)
        masses = sums_by(problem.action, problem.weight, problem.actions)
        variances = squares / masses.clamp(min=1e-300)
        floor = LEAST_VARIANCE * float(variances.max())
        if floor == 0:  # the target takes no logged action
            floor = 1.0
        return variances.clamp(min=floor)

    def _noise_samples(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        """`System.sample` of the proximal and of the naive system. The transitions are stratified by their action."""
        problem, terms = self.problem, self.terms
        stride = math.ceil(len(problem) / NOISE_ROWS)
        steps = []
        for begin in range(0, len(problem), CHUNK):
            by_action = problem.action[begin : begin + CHUNK].argsort(stable=True)
            steps.append(begin + by_action[::stride])
        chunk = _Chunk(self, select(problem, torch.cat(steps), slice(0)))
        batch = chunk.batch

        present = terms.rows(batch.action, chunk.phi)
        temporal_difference = present - chunk.next_features(under_pi=True)
        rewards = self.centred_rewards(batch)[:, None].to(present)
        pi = batch.chosen[:, None].to(present)
        regressors = []
        for under_pi, scale in FORM_PARTS[self.form]:
            if under_pi:
                regressors.append(scale * pi * temporal_difference)
            else:
                regressors.append(scale * (present - pi * chunk.next_features(under_pi=False)))

        shares = (batch.weight / batch.weight.sum())[:, None]
        proximal = torch.cat([*regressors, pi * rewards], 1).double()
        naive = torch.cat([temporal_difference, rewards], 1).double()
        return proximal.mul_((shares / variances[batch.action, None]).sqrt()), naive.mul_(shares.sqrt())


class _Chunk:
    """A few transitions with their features, and sums over them. Each sum takes factors `left` [n, k] and gives [k, ·].

    Products are taken in the features' precision, and come back in float64. If all transitions have the same action,
    `indicator` [actions] marks it.
    """

    def __init__(self, linear: Linear, batch: Batch, indicator: Tensor | None = None) -> None:
        self.linear = linear
        self.batch = batch
        self.phi = linear.basis.at(batch.observation, batch.row)
        self.taken = batch.action if indicator is None else indicator
        self.goes_on = bool(batch.discount.any())

    @cached_property
    def next_phi(self) -> Tensor:
        """γc φ(O⁺) [n, width]."""
        features = self.linear.basis.at(self.batch.observation, self.batch.next_row)
        return features.mul_(self.batch.discount[:, None].to(features))

    def weighted(self, values: Tensor) -> Tensor:
        return values.to(self.phi) * self.batch.weight[:, None].to(self.phi)

    def regressor_sums(self, left: Tensor) -> Tensor:
        """Σ left·xᵀ."""
        left_pi = left * self.batch.chosen[:, None].to(left)
        sums = []
        for under_pi, scale in FORM_PARTS[self.linear.form]:
            present = self.present_sums(left_pi if under_pi else left)
            sums.append(scale * (present - self.next_sums(left_pi, under_pi)))
        return torch.cat(sums, 1)

    def reward_sums(self, left: Tensor, factor: Tensor | float) -> Tensor:
        """Σ left·factor·(R − (1 − γc)·level)."""
        rewards = factor * self.linear.centred_rewards(self.batch)
        return (rewards.to(left) @ left).double()[:, None]

    def present_sums(self, left: Tensor) -> Tensor:
        """Σ left·Φ(O,A)ᵀ."""
        return self.linear.terms.summed(left, self.taken, self.phi)

    def next_sums(self, left: Tensor, under_pi: bool) -> Tensor | float:
        """Σ left·`next_features`ᵀ."""
        if not self.goes_on:
            return 0.0
        return self.linear.terms.summed(left, self._next_actions(under_pi), self.next_phi)

    def next_features(self, under_pi: bool) -> Tensor | float:
        """γc Σₐ π(a|O⁺) Φ(O⁺,a) [n, size], or the same without π."""
        if not self.goes_on:
            return 0.0
        return self.linear.terms.rows(self._next_actions(under_pi).expand(len(self.batch), -1), self.next_phi)

    def _next_actions(self, under_pi: bool) -> Tensor:
        """The weight of each action in a sum at O⁺: [n, actions], or [actions] if it is the same in every row."""
        batch = self.batch
        if batch.base is None:
            weights = batch.reward.new_ones(batch.actions)
        elif batch.base.ndim == 1:
            weights = batch.base
        else:
            weights = batch.base.index_select(0, batch.next_row)
        if under_pi and not batch.constant:
            return weights * batch.pi.index_select(0, batch.next_row)
        return weights


def _system(sums: Tensor, sample: Tensor, size: float) -> System:
    """Splits `sums`, which is [M, r, Σ] side by side."""
    coefficients = sample.shape[1] - 1
    cross, reward, gram = sums.split([coefficients, 1, len(sums)], 1)
    return System(cross.contiguous(), reward[:, 0], gram.contiguous(), sample, size)


def terms_of(basis: Basis, problem: Batch) -> Terms:
    """How a basis's features are copied for the actions: by its shared terms, or else once for each action."""
    return basis.terms or Terms.unshared(problem.actions, basis.width, problem.row.device)


def as_head(coefficients: Tensor, basis: Basis, problem: Batch) -> Tensor:
    """Reshapes coefficients [p] to [blocks, parts, features], as a bridge keeps its last layer."""
    return coefficients.view(-1, *basis.blocks(problem.actions)).transpose(0, 1).contiguous()


def flat(head: Tensor) -> Tensor:
    """Flattens a bridge's last layer to coefficients [p]. It is the inverse of `as_head`."""
    return head.transpose(0, 1).flatten()


def value_moments(problem: Batch, tests: Basis, residuals: Tensor, group: Tensor, count: int) -> Tensor:
    """The value moment E[Ψ δ] [count, m] of residuals δ [n], in each of `count` groups. `group` is each episode's."""
    terms = terms_of(tests, problem)
    weighted = problem.weight * residuals
    chunks = [values.split(CHUNK) for values in (problem.row, problem.action, group[problem.episode], weighted)]
    if terms.has_few_actions:
        table = residuals.new_zeros(problem.actions * count, terms.width)
        for rows, action, groups, delta in zip(*chunks, strict=True):
            table.index_add_(0, action * count + groups, tests.at(problem.proxy, rows).double().mul_(delta[:, None]))
        return terms.gather(table.view(problem.actions, count, -1))
    moments = residuals.new_zeros(count, terms.size)
    for rows, action, groups, delta in zip(*chunks, strict=True):
        moments.index_add_(0, groups, terms.rows(action, tests.at(problem.proxy, rows)) * delta[:, None])
    return moments
