"""Both moments as one linear system, for bridges and adversaries that are linear in features."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from poml.bases.action_terms import Terms
from poml.bases.chunks import CHUNK
from poml.bases.features import Basis
from poml.bases.forms import form_factors
from poml.sampling import Batch

NOISE_ROWS = 4096  # transitions behind the residuals' variance


@dataclass(frozen=True, eq=False)
class System:
    """With ψ the test functions, the moment of the value bridge's coefficients θ is `reward` − `cross` θ."""

    cross: Tensor  # [ψ, θ]
    reward: Tensor  # [ψ]
    gram: Tensor  # [ψ, ψ]: the moments' covariance for residuals of size 1, times `size`
    sample: Tensor  # [rows, θ + 1]: some transitions' regressors and rewards, whose squares sum to a mean square
    size: float

    def noise(self, coefficients: Tensor) -> float:
        """The variance of the residuals."""
        return float((self.sample[:, -1] - self.sample[:, :-1] @ coefficients).square().sum())


@dataclass(frozen=True, eq=False)
class Linear:
    """A value bridge b_V = level·π + Σ θᵀΦ over its form's parts, on one problem."""

    problem: Batch
    basis: Basis
    form: str
    level: float

    @cached_property
    def terms(self) -> Terms:
        return terms_of(self.basis, self.problem)

    @cached_property
    def variances(self) -> Tensor:
        """[actions]: E[π² | A], by which the factor π scales each action's residuals."""
        problem = self.problem
        sums = (problem.action.bincount(problem.weight * each, problem.actions) for each in (problem.chosen**2, 1))
        variances = next(sums) / next(sums).clamp(min=1e-300)
        return variances.clamp(min=1e-3 * float(variances.max()) or 1.0)

    def regressors(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Of a compact batch: φ(O), Φ(O,A), γc Σₐ π Φ(O⁺,a), and [x, y] with δ = y − x θ."""
        terms, phi = self.terms, self.basis(batch.observation)
        seen, chosen = phi[batch.row], batch.chosen[:, None].to(phi)
        now, factors = terms.rows(batch.action, seen), form_factors(chosen, self.form)
        ahead = [now.new_zeros(1, 1)] * len(factors)
        if batch.discount.any():
            following, pi = phi[batch.next_row] * batch.discount[:, None].to(phi), batch.pi[batch.next_row]
            ahead = [
                terms.rows(batch.in_measure(each, batch.next_row), following) for each in form_factors(pi, self.form)
            ]
        both = now.new_empty(len(now), len(factors) * terms.size + 1)
        for block, factor, later in zip(both.split(terms.size, 1), factors, ahead, strict=False):
            torch.mul(now, factor, out=block).addcmul_(later, chosen, value=-1)
        both[:, -1] = batch.chosen * self.surprises(batch)
        return seen, now, ahead[0], both

    def surprises(self, batch: Batch) -> Tensor:
        """The rewards, less what `level` expects of them."""
        return batch.reward - (1 - batch.discount) * self.level

    @torch.no_grad()
    def starts(self, weights: Tensor, problem: Batch | None = None) -> Tensor:
        """[k, θ]: what each coefficient adds to Σ weights·v(O₀), for weights [first observations, k]."""
        problem, total = problem or self.problem, weights.new_zeros(())
        for rows, own in zip(problem.start.split(CHUNK), weights.split(CHUNK), strict=True):
            phi, factors = self.basis(problem.observation[rows]), form_factors(problem.pi[rows], self.form)
            summed = torch.cat([self.terms.rows(problem.in_measure(factor, rows), phi) for factor in factors], 1)
            total = total + own.T @ summed.double()
        return total

    @cached_property
    def first_values(self) -> Tensor:
        """[1, θ]: what each coefficient adds to (1−γ) E[v(O₀)]."""
        return self.starts(self.problem.start_weight[:, None])

    @torch.no_grad()
    def residual_slopes(self, weights: Iterable[Tensor]) -> Tensor:
        """[k, θ]: what each coefficient takes from E[b_W δ], for k weight bridges [CHUNK, k] a chunk at a time."""
        total = self.problem.reward.new_zeros(1, 1)
        for begin, own in zip(range(0, len(self.problem), CHUNK), weights, strict=False):
            batch = self.problem.select(slice(begin, begin + CHUNK), slice(0)).compact()
            regressors = self.regressors(batch)[-1]
            total = total + ((own.T * batch.weight).to(regressors) @ regressors)[:, :-1]
        return total

    def imbalance(self, weights: Tensor, groups: Tensor) -> Tensor:
        """[k, θ]: the weight moment of b_W [n], tested by each coefficient's feature, in masks [episodes, k]."""
        problem = self.problem
        chunks = zip(problem.episode.split(CHUNK), weights.split(CHUNK), strict=True)
        slopes = self.residual_slopes(groups[episode] * own[:, None] for episode, own in chunks)
        return self.starts(groups[problem.start_episode] * problem.start_weight[:, None]) - slopes

    @torch.no_grad()
    def systems(self, tests: Basis) -> tuple[System, System]:
        """Tested by features of the proxy; and the naive one of g alone, tested by its own features.

        Chunks are multiplied in the features' precision, and summed in float64.
        """
        problem, of_tests = self.problem, terms_of(tests, self.problem)
        sums, stride = [problem.reward.new_zeros(1, 1)] * 4, -(-len(problem) // NOISE_ROWS)
        samples: list[list[Tensor]] = [[], [], []]
        for begin in range(0, len(problem), CHUNK):
            batch = problem.select(
                begin + problem.action[begin : begin + CHUNK].argsort(stable=True), slice(0)
            ).compact()
            phi, now, ahead, proximal = self.regressors(batch)
            naive = torch.cat([now - ahead, self.surprises(batch)[:, None].to(now)], 1)
            weight, variance = batch.weight[:, None].to(now), self.variances[batch.action, None].to(now)
            psi = tests(batch.z).to(now)
            products = (
                of_tests.summed(batch.action, psi * weight, proximal),
                of_tests.summed(batch.action, psi * (weight * variance), of_tests.rows(batch.action, psi)),
                *(self.terms.summed(batch.action, phi * weight, each) for each in (naive, now)),
            )
            sums = [total + product for total, product in zip(sums, products, strict=True)]
            kept = (proximal[::stride] / variance[::stride].sqrt(), naive[::stride], weight[::stride])
            for rows, own in zip(samples, kept, strict=True):
                rows.append(own.double())
        *drawn, weight = (torch.cat(rows) for rows in samples)
        first, second = (
            System(moments[:, :-1], moments[:, -1], gram, rows * (weight / weight.sum()).sqrt(), self.problem.size)
            for moments, gram, rows in zip(sums[::2], sums[1::2], drawn, strict=True)
        )
        return first, second


def terms_of(basis: Basis, problem: Batch) -> Terms:
    return basis.terms or Terms.apart(problem.actions, basis.width, problem.row.device)


def as_head(coefficients: Tensor, basis: Basis, problem: Batch) -> Tensor:
    """[parts · terms] -> [blocks, parts, features], as a bridge keeps them."""
    return coefficients.view(-1, *basis.blocks(problem.actions)).transpose(0, 1).contiguous()


def flat(head: Tensor) -> Tensor:
    """The inverse of `as_head`."""
    return head.transpose(0, 1).flatten()


def value_moments(problem: Batch, tests: Basis, residuals: Tensor, group: Tensor, count: int) -> Tensor:
    """[count, ψ]: the value moment of δ [n], tested by features of the proxy, for each `group` of episodes."""
    terms, columns = (
        terms_of(tests, problem),
        (problem.row, problem.action, problem.episode, problem.weight * residuals),
    )
    moments = residuals.new_zeros(count, terms.size)
    for rows, action, episode, own in zip(*(each.split(CHUNK) for each in columns), strict=True):
        moments.index_add_(0, group[episode], terms.rows(action, tests(problem.proxy[rows])) * own[:, None])
    return moments
