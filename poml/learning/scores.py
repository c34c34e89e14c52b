"""What each action is worth in each row, given a present policy that is followed afterwards."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.estimation.estimand import Estimand
from poml.estimation.fold import Fold, fit_bridges
from poml.estimation.study import Study
from poml.estimation.target import Target
from poml.estimators import po_mql
from poml.networks import ValueBridge
from poml.policies.reads import Choices
from poml.sampling import Batch
from poml.solvers.monitor import Context, unwatched
from poml.solvers.posterior import Posterior
from poml.solvers.sides import VALUE, WEIGHT
from poml.solvers.system import as_head

LOOSER = 0.01  # times the ridge: these weights must balance every function, and not only what a value needs
DOSE_SMOOTHING = 1e-3


@dataclass(frozen=True, eq=False)
class ActionScores:
    scores: Tensor  # [transitions · choices, actions]
    centre: Tensor  # the same, calm but confounded: what to believe where the scores are too noisy to tell
    value: float  # of the present policy, on these episodes


@dataclass(frozen=True, eq=False)
class Scorer:
    """On the transitions of a fold's training episodes. With `choices`, each comes once for each of the staff's."""

    study: Study
    encoded: Batch
    fold: Fold
    plug_in: bool  # whether the policy is blind to the observation, or the learner takes nothing to be hidden

    @property
    def rows(self) -> Tensor:
        """A mask of the transitions."""
        return self.fold.training[self.encoded.episode]

    @torch.no_grad()
    def __call__(self, policy: Choices) -> ActionScores:
        """The value bridge's own values would mislead a policy that reads the observation, as they share its noise.

        So its scores are Γ(a) = b_W · 1{A = a} · (R + γ c v(O⁺) − m), for a baseline m.
        """
        study, target = self.study, Target.of("", policy, self.study.whole, [])
        estimand = Estimand(target.on(self.encoded), study.gamma, study.data.design.horizon)
        whole, actions = estimand.whole, policy.pi.shape[1]
        fold = replace(self.fold, encoding=self.fold.encoding.over(whole.action_features))
        fits, outputs = unwatched(fit_bridges(estimand, fold, Context()))
        value = float(po_mql(outputs[VALUE], whole.among(fold.training)).mean())

        choice, kept = whole.action // actions, fold.training[whole.episode]

        def g(bridges: list[nn.Module]) -> Tensor:
            """[transitions, actions]: what multiplies π in each step's bridge."""
            found = []
            for pi in (1, 0):
                at = replace(estimand, whole=replace(whole, pi=whole.pi.new_full((), pi).expand_as(whole.pi)))
                found.append(at.blank())
                for t, bridge in enumerate(bridges):
                    at.fill(found[-1], VALUE, bridge, at.chunks(t, VALUE))
            table = (found[0][VALUE] - found[1][VALUE])[whole.row]
            return table.unflatten(1, (-1, actions))[torch.arange(len(whole)), choice]

        steps = [fits[VALUE, t] for t in range(estimand.steps)]
        own = g([each.bridge for each in steps])
        if self.plug_in:
            return ActionScores(own[kept], torch.zeros_like(own[kept]), value)
        recipe = replace(fold.recipe, form="h", ridge=fold.recipe.ridge * LOOSER)
        weights = unwatched(fit_bridges(estimand, replace(fold, recipe=recipe), Context()))[1][WEIGHT]
        assert target.measure is not None
        base = target.measure.base.view(-1, actions)
        if estimand.horizon != 1:  # only a bandit's rows are those that the policy meets, where g could be the baseline
            values = (outputs[VALUE][whole.row] * base.flatten()).unflatten(1, (-1, actions)).sum(2)
            own = values.gather(1, choice[:, None]).expand(-1, actions)
        following = whole.over_actions(outputs[VALUE])[whole.next_row]
        surprise = whole.reward + whole.discount * following - own.gather(1, whole.action[:, None] % actions)[:, 0]
        spread = torch.stack([self._spread(each) for each in base])[choice, whole.action % actions]
        if target.choices > 1:  # a row counts as if the staff had made each choice, as often as they did
            own = own * (whole.logged[whole.row] == choice)[:, None] * target.choices  # type: ignore[index]
        naive = g([_naive_bridge(each.posterior()) for each in steps])
        return ActionScores((own + (weights * surprise)[:, None] * spread)[kept], naive[kept], value)

    def _spread(self, base: Tensor) -> Tensor:
        """[actions, actions]: a label tells only of itself, and a dose also of those near it."""
        features = self.study.whole.action_features
        if features is None or not features.ordered:
            return torch.where(base > 0, 1 / base, 0).diag()
        codes = features.codes.double()
        gram = (codes.T * base) @ codes
        return codes @ torch.linalg.solve(gram + DOSE_SMOOTHING * torch.eye(len(gram)).to(gram), codes.T)


def _naive_bridge(posterior: Posterior) -> nn.Module:
    linear = posterior.linear
    return ValueBridge(
        linear.basis, as_head(posterior.naive.mean, linear.basis, linear.problem), linear.level, 1.0, "pi_g"
    )
