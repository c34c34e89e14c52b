"""Doubly robust scores Γ(a): what action a is worth in a row, if the present policy is followed afterwards."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.estimation.estimand import Estimand
from poml.estimation.fitting.bridges import fit_bridges
from poml.estimation.fitting.fold import Fold
from poml.estimation.study import Study
from poml.estimation.target import Target
from poml.estimators import po_mql
from poml.networks import ValueBridge
from poml.policies.reads import Choices
from poml.sampling.subsets import in_episodes
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import as_head
from poml.solvers.context import Context
from poml.solvers.sides import VALUE, WEIGHT

RIDGE_FACTOR = 0.01  # the scores' weights must balance every function, and not only what a value needs
DOSE_SMOOTHING = 1e-3  # ε in `Scorer._action_kernel`


@dataclass(frozen=True, eq=False)
class ActionScores:
    scores: Tensor  # [transitions · choices, actions]: Γ(a), which allows for confounding but is noisy
    naive_scores: Tensor  # the same shape. They have low variance but are biased, and are the shrinkage target
    value: float  # of the present policy, on these episodes


@dataclass(frozen=True, eq=False)
class Scorer:
    """Fits a policy's bridges in closed form, and scores each action on the fold's training transitions.

    For a policy that reads the staff's choice, each transition comes once for each choice that they could make.
    """

    study: Study
    fold: Fold
    plug_in: bool  # Γ(a) = g(a, O) will do: the policy reads no observation, or nothing is taken to be hidden

    @property
    def is_training(self) -> Tensor:
        """[transitions]: whether each is in a training episode."""
        return self.fold.training[self.fold.batch.episode]

    @torch.no_grad()
    def __call__(self, policy: Choices) -> ActionScores:
        """Scores every action under the present `policy`.

        The value bridge is b_V(a, O) = π(a | O) · g(a, O) + h(a, O). Its g would mislead a policy that reads O, as both
        share the noise in O. Such a policy gets the doubly robust scores

            Γ(a) = m(a) + b_W(A, Z) · K(A, a) · (R + γ c v(O⁺) − m(A)).

        Here m is a baseline, c is 0 where the episode ends and 1 elsewhere, v(O⁺) is the next row's value under
        b_V, and K is `_action_kernel`.
        """
        target = Target.of(policy, self.study.whole, [])
        estimand = Estimand(target.on(self.fold.batch), self.study.settings.gamma, self.fold.horizon)
        whole = estimand.whole
        actions = policy.pi.shape[1]
        fold = self.fold
        is_training = fold.training[whole.episode]

        fitted = fit_bridges(estimand, fold, Context(), sides=(VALUE,))
        outputs, steps = fitted.outputs, range(estimand.steps)
        value = float(po_mql(outputs[VALUE], in_episodes(whole, fold.training)).mean())
        action_values = _action_values([fitted.bridges[VALUE, t] for t in steps], estimand, actions)
        if self.plug_in:
            plug_in_scores = action_values[is_training]
            return ActionScores(plug_in_scores, torch.zeros_like(plug_in_scores), value)

        # A transition's action stands for a pair: choice of the staff · actions + action taken.
        choice = whole.action // actions
        taken = whole.action % actions
        assert target.measure is not None
        base_measure = target.measure.base.view(-1, actions)  # [choices, actions]

        # Only a bandit's rows are those that the policy meets, so only there can g be the baseline.
        if estimand.horizon == 1:
            baseline = action_values
        else:
            terms = outputs[VALUE][whole.row] * base_measure.flatten()
            row_values = terms.unflatten(1, (-1, actions)).sum(2)  # v(O): [transitions, choices]
            baseline = row_values.gather(1, choice[:, None]).expand(-1, actions)

        next_value = whole.over_actions(outputs[VALUE])[whole.next_row]
        residual = whole.reward + whole.discount * next_value - baseline.gather(1, taken[:, None])[:, 0]
        weights = _balancing_weights(estimand, fold)
        kernels = torch.stack([self._action_kernel(base) for base in base_measure])
        correction = (weights * residual)[:, None] * kernels[choice, taken]

        if target.choices > 1:  # a row counts as if the staff had made each choice, as often as they did
            assert whole.logged is not None
            is_logged_choice = whole.logged[whole.row] == choice
            baseline = baseline * is_logged_choice[:, None] * target.choices

        naive_bridges = [_naive_bridge(fitted.posteriors[t]()) for t in steps]
        naive_scores = _action_values(naive_bridges, estimand, actions)
        return ActionScores((baseline + correction)[is_training], naive_scores[is_training], value)

    def _action_kernel(self, base: Tensor) -> Tensor:
        """K [actions, actions] shares the residual at the action taken among all actions. `base` is ν [actions].

        A label tells only of itself: K(A, a) = 1{A = a} / ν(a). A dose also tells of those near it, through a ridge
        projection on the doses' features C [actions, features]:  K = C (Cᵀ diag(ν) C + εI)⁻¹ Cᵀ.
        """
        features = self.study.whole.action_features
        if features is None or not features.ordered:
            return torch.where(base > 0, 1 / base, 0).diag()
        codes = features.codes.double()
        gram = (codes.T * base) @ codes
        return codes @ torch.linalg.solve(gram + DOSE_SMOOTHING * torch.eye(len(gram)).to(gram), codes.T)


def _action_values(bridges: list[nn.Module], estimand: Estimand, actions: int) -> Tensor:
    """Returns g(a, O) [transitions, actions], given one value bridge for each step.

    As b_V = π · g + h, g is its output at π = 1 less that at π = 0.
    """
    whole = estimand.whole

    def output_at(probability: int) -> Tensor:
        pi = whole.pi.new_full((), probability).expand_as(whole.pi)
        constant = replace(estimand, whole=replace(whole, pi=pi))
        outputs = constant.blank()
        for t, bridge in enumerate(bridges):
            constant.fill(outputs, VALUE, t, bridge)
        return outputs[VALUE]

    slopes = (output_at(1) - output_at(0))[whole.row]
    by_choice = slopes.unflatten(1, (-1, actions))  # [transitions, choices, actions]
    return by_choice[torch.arange(len(whole)), whole.action // actions]


def _balancing_weights(estimand: Estimand, fold: Fold) -> Tensor:
    """Returns b_W(A, Z) [transitions], fitted against test functions that lack the factor π, with a smaller ridge."""
    # The prior lowers the weights' penalty over a horizon, for the sake of a sum over steps. A score is no such sum.
    weight_penalty = fold.solver.weight_penalty * estimand.steps
    solver = replace(fold.solver, form="h", ridge=fold.solver.ridge * RIDGE_FACTOR, weight_penalty=weight_penalty)
    return fit_bridges(estimand, replace(fold, solver=solver), Context()).outputs[WEIGHT]


def _naive_bridge(posterior: Posterior) -> nn.Module:
    """Builds the value bridge that takes the observation for the state."""
    linear = posterior.linear
    return ValueBridge(
        linear.basis, as_head(posterior.naive.mean, linear.basis, linear.problem), linear.level, 1.0, "pi_g"
    )
