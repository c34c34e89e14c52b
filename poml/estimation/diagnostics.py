"""When not to trust an estimate, in plain words. Nothing here sees a true value."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from poml.bases.features import SAMPLE, OneHot
from poml.bases.scaling import Scaler
from poml.data.roles import Layout
from poml.estimation.crossfit import CrossFit, cross_fit
from poml.estimation.curves import Curves
from poml.estimation.estimand import CHECK_ROWS, Estimand
from poml.estimation.farther_proxy import ProxyComparison, compare_proxies
from poml.estimation.held_out import Violation, common_adversaries, violation
from poml.estimation.inference import Estimate
from poml.estimators import po_dr, po_mql
from poml.sampling import Batch
from poml.solvers.common_adversary import CommonAdversary
from poml.solvers.linear import QuickSolver
from poml.solvers.monitor import Context
from poml.solvers.sides import VALUE, WEIGHT
from poml.solvers.workers import Workers

IMBALANCE, IMBALANCE_Z = 0.015, 3.0  # a weight moment this far from 0 has no usable solution
UNREACHED = 0.1  # the same for weights that read the observation, which are only a rough fit
FAINT = 0.01  # the share of the observation's variance that the proxy explains, in its best direction
COLLAPSE = 0.04  # of the effective sample size, against weights that may read the observation
THIN_SHARE, THIN_COUNT = 0.008, 30.0
UNLOGGED_SHARE, UNLOGGED_DOSES = 1e-3, 0.01  # of the target's actions; a normal spread always has some tail
MOST_NAMED = 5
MISFIT_Z = 4.0
ROUNDING = 1e-10  # a moment's squared size below this is rounding, as where every reward is the same
CURVED = 0.1  # of the reward's variance
PROXY_GAP = 2.5  # standard errors between the estimates under two proxies
DISAGREEMENT = 5.0  # in standard errors of PO-DR
SHIFT, SHIFT_Z = 1.5, 2.0  # in standard errors of PO-DR, and in the shift's own


@dataclass(frozen=True)
class ResultWarning:
    """A reason not to believe an interval. `code` is stable, and `message` says what to try."""

    code: str
    message: str


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the checks read."""

    estimates: dict[str, Estimate]
    value: Violation
    weight: Violation
    effective_size: float
    effective_share: float
    observed_weight: Violation  # of weights that read O in place of Z: what overlap alone allows
    observed_share: float
    first_stage: float  # see `_first_stage`
    shift: Estimate  # how much of PO-DR is owed to the weight bridge's penalty
    drifts: bool
    unlogged: dict[str, float]  # actions that the target takes and the log never does, with their share
    bounds: tuple[float, float]
    constant: float  # the estimate of a constant value bridge
    curves: Curves
    proxies: ProxyComparison | None = None
    curved: float = 0.0  # for the linear solver among many columns: see `curved_share`
    leaks: Sequence[str] = ()  # columns that tell their own row's outcome
    skip: int = 0  # observations that the proxy leaves out
    doses: bool = False  # whether the action is continuous
    tabular: bool = False  # see `_is_tabular`

    @classmethod
    def gather(
        cls,
        estimand: Estimand,
        fit: CrossFit,
        estimates: dict[str, Estimate],
        curves: Curves,
        layout: Layout,
        drifts: bool,
        workers: Workers,
        farther: Tensor | None,
        **known: Any,
    ) -> "Evidence":
        """`farther` is the proxy with one more observation skipped. `known` are fields that need no fit."""
        whole, adversaries = estimand.whole, common_adversaries(estimand)
        tasks: list[Callable[[], Any]] = [
            lambda: _reference(estimand, adversaries),
            lambda: None if farther is None else compare_proxies(estimand, fit, farther),
            lambda: violation(estimand, adversaries, fit, WEIGHT),
            lambda: violation(estimand, adversaries, fit, VALUE),
            lambda: _penalty_shift(estimand, fit),
        ]
        (observed_weight, observed_share), proxies, weight, value, shift = workers.map(lambda task: task(), tasks)
        size, share = _effective_size(estimand, _revealing_weights(estimand, fit))
        wanted = whole.in_measure(
            torch.bincount(whole.row, minlength=len(whole.pi)).double() @ whole.pi / len(whole)
        ).tolist()
        counts = whole.action.bincount(minlength=whole.actions).tolist()
        return cls(
            estimates=estimates,
            value=value,
            weight=weight,
            effective_size=size,
            effective_share=share,
            observed_weight=observed_weight,
            observed_share=observed_share,
            first_stage=min(_first_stage(estimand.problem(t)) for t in {0, estimand.steps - 1}),
            shift=shift,
            drifts=drifts,
            unlogged={name: wanted[at] for at, name in enumerate(layout.actions) if not counts[at] and wanted[at] > 0},
            bounds=estimand.possible_range,
            constant=float(po_mql(estimand.constant_values, whole).mean()),
            curves=curves,
            proxies=proxies,
            skip=layout.skip,
            doses=layout.doses is not None,
            tabular=_is_tabular(estimand, fit),
            **known,
        )

    def summary(self) -> dict[str, Any]:
        return {
            "held_out_score": self.value.score + self.weight.score,
            "value_score": self.value.score,
            "weight_score": self.weight.score,
            "value_moment_z": self.value.z,
            "weight_moment_z": self.weight.z,
            "weight_imbalance": self.weight.size,
            "effective_sample_size": self.effective_size,
            "effective_share": self.effective_share,
            "first_stage": self.first_stage,
            "penalty_shift": self.shift.value,
            "never_logged": list(self.unlogged),
            "possible_range": list(self.bounds),
        }

    def warnings(self) -> list[ResultWarning]:
        checks = (
            outcome_column,
            weak_proxy,
            poor_overlap,
            lasting_errors,
            misfit,
            needs_network,
            not_converged,
            out_of_range,
        )
        return [ResultWarning(check.__name__, " ".join(found)) for check in checks if (found := list(check(self)))]


def _unbalanced(moment: Violation, limit: float = IMBALANCE) -> bool:
    return moment.size > limit and moment.z > IMBALANCE_Z


def outcome_column(evidence: Evidence) -> Iterator[str]:
    if evidence.leaks:
        yield (
            f"{', '.join(map(repr, evidence.leaks))} tells its own row's reward or ending, so it seems to be made from "
            "the outcome. Only what was known before the action may have a role. List it under `ignore`."
        )


def weak_proxy(evidence: Evidence) -> Iterator[str]:
    """Ordinary imbalance only widens the interval, and low rank alone can be harmless."""
    silent = evidence.first_stage < FAINT and _unbalanced(evidence.weight)
    if silent:
        yield f"The proxy says next to nothing of the observation: it explains {evidence.first_stage:.1%} at best."
    collapsed = evidence.effective_share < COLLAPSE * evidence.observed_share
    if collapsed:
        yield (
            f"Weights built from the proxy grow huge: they keep {evidence.effective_share:.1%} of the data, where "
            f"weights on the observation would keep {evidence.observed_share:.0%}."
        )
    unsolved = evidence.tabular and _unbalanced(evidence.weight) and not _unbalanced(evidence.observed_weight)
    if unsolved:
        yield "No weights on the proxy's categories make the log look like the target, as those on the observation do."
    if silent or collapsed or unsolved:
        yield (
            "So the log does not pin the value down, and it can be far outside the interval. Give the proxy more that "
            "reflects the hidden state: past actions and rewards (proxy.fields), or proxy columns."
        )


def poor_overlap(evidence: Evidence) -> Iterator[str]:
    least = UNLOGGED_DOSES if evidence.doses else UNLOGGED_SHARE
    unlogged = {name: share for name, share in evidence.unlogged.items() if share > least}
    thin = evidence.effective_share < THIN_SHARE or evidence.effective_size < THIN_COUNT
    if unlogged or thin or _unbalanced(evidence.observed_weight, UNREACHED):
        yield (
            "The target goes where the log has little or nothing: the effective sample size is "
            f"{evidence.effective_size:,.0f} transitions ({evidence.effective_share:.1%})."
        )
        for name in sorted(unlogged, key=unlogged.__getitem__, reverse=True)[:MOST_NAMED]:
            action = f"A dose {name}" if evidence.doses else f"Action {name!r}"
            yield f"{action} was never logged, yet the target takes it {unlogged[name]:.1%} of the time."
        yield "Evaluate a policy nearer to the logged one, or log more of what this one does."


def lasting_errors(evidence: Evidence) -> Iterator[str]:
    gap = evidence.proxies.gap if evidence.proxies else None
    if gap and abs(gap.value) > PROXY_GAP * (gap.se or 0) + _rounding(evidence):
        yield (
            f"With the last observation left out of the proxy, a quick estimate moves by {gap.value:+.3g}, against a "
            f"standard error of {gap.se:.2g}. The sensors' errors seem to last from step to step, which makes that "
            f"observation an invalid proxy. Set proxy.skip={evidence.skip + 1}."
        )


def misfit(evidence: Evidence) -> Iterator[str]:
    found = []
    if evidence.value.z > MISFIT_Z and evidence.value.size > ROUNDING:
        found.append(f"The value moment is {evidence.value.z:.0f} standard errors from zero on held-out episodes.")
    dr = evidence.estimates["po_dr"]
    gap = max(abs(evidence.estimates[name].value - dr.value) for name in ("po_mql", "po_mwl"))
    # A ridge leaves both single estimators a share ρ of the way back to the constant guess, and PO-DR only ρ².
    shrinkage = math.sqrt((dr.se or 0) * abs(dr.value - evidence.constant) / 2)
    if gap > max(DISAGREEMENT * (dr.se or 0), shrinkage) + _rounding(evidence):
        found.append(f"The three estimators differ by up to {gap:.3g}, against a standard error of {dr.se:.2g}.")
    shift = evidence.shift
    if abs(shift.value) > max(SHIFT * (dr.se or 0), SHIFT_Z * (shift.se or 0)) + _rounding(evidence):
        found.append(f"With a far smaller solver.mu in the weight bridge, PO-DR moves by {-shift.value:+.3g}.")
    if evidence.drifts:
        found.append("The residuals drift with the step number, so early steps were given more weight.")
    if found:
        yield from found
        yield (
            "The bridges do not fit the log, and the interval leaves out that bias. The observations may miss part of "
            "the hidden state, or a column may have the wrong role. If you narrowed the solver, as with solver.form "
            "or a larger solver.mu, go back to its defaults."
        )


def needs_network(evidence: Evidence) -> Iterator[str]:
    if evidence.curved > CURVED:
        yield (
            f"Products of columns explain {evidence.curved:.0%} of the reward's variance. Among many columns, the "
            "linear solver follows such curves only in part, and leaves some confounding. Use solver=neural."
        )


def not_converged(evidence: Evidence) -> Iterator[str]:
    movement = evidence.curves.movement
    if math.isinf(movement):
        yield "Training was too short to tell whether the estimate had settled. Raise trainer.steps."
    elif abs(movement) > (evidence.estimates["po_dr"].se or 0) + _rounding(evidence):
        yield (
            f"Training ran out of steps with the estimate still moving: by {movement:+.3g} in the last quarter. "
            "Raise trainer.steps, or lower trainer.lr if the curves swing."
        )


def out_of_range(evidence: Evidence) -> Iterator[str]:
    low, high = evidence.bounds
    slack = _rounding(evidence)
    outside = [
        name
        for name in ("po_dr", "po_mql", "po_mwl")
        if not low - slack <= evidence.estimates[name].value <= high + slack
    ]
    if outside:
        name = outside[0]
        yield (
            f"{name.upper().replace('_', '-')} is {evidence.estimates[name].value:.5g}, but the logged rewards "
            f"allow only {low:.5g} to {high:.5g}. Raise solver.ridge, or give the proxy more."
        )


def _rounding(evidence: Evidence) -> float:
    return 1e-6 * max(map(abs, evidence.bounds))


def _reference(estimand: Estimand, adversaries: list[CommonAdversary]) -> tuple[Violation, float]:
    """The moment and the effective share of weights that read the observation."""
    estimand = estimand.renumbered_sample(CHECK_ROWS)
    if features := estimand.whole.action_features:
        # Weights borrow from other actions by design, so only the states are tested.
        adversaries = common_adversaries(
            replace(estimand, whole=replace(estimand.whole, action_features=features.shared_only()))
        )
    seeing = replace(estimand, whole=replace(estimand.whole, proxy=estimand.whole.observation))
    fit = cross_fit(seeing, QuickSolver(n_features=32), 1, Context(), sides=(WEIGHT,))
    return violation(estimand, adversaries, fit, WEIGHT), _effective_size(estimand, fit.outputs[WEIGHT])[1]


def _is_tabular(estimand: Estimand, fit: CrossFit) -> bool:
    """Whether the weights can be any function of the proxy and the action, so that no imbalance is their own fault."""
    parts = fit.fits[WEIGHT][0][0].bridge.modules()
    plain = estimand.steps == 1 and estimand.whole.action_features is None
    return plain and any(isinstance(part, OneHot) for part in parts)


def _first_stage(problem: Batch) -> float:
    """The largest squared canonical correlation of O and Z given the covariates, beyond what chance gives."""
    sample, covariates = problem.thinned(SAMPLE), problem.covariates
    seen, proxy = (Scaler.fit(x)(x) for x in (sample.observation[sample.row], sample.z))
    known = _span(torch.cat([seen.new_ones(len(seen), 1), seen[:, seen.shape[1] - covariates :]], 1))
    left, right = (_span(x - known @ (known.T @ x)) for x in (seen, proxy))
    if not (left.numel() and right.numel()):
        return 0.0 if left.numel() else 1.0
    chance = (left.shape[1] ** 0.5 + right.shape[1] ** 0.5) ** 2 / len(seen)
    return max(0.0, float(torch.linalg.matrix_norm(left.T @ right, 2)) ** 2 - chance)


def _span(columns: Tensor) -> Tensor:
    """An orthonormal basis of standardised columns."""
    values, vectors = torch.linalg.eigh(columns.T @ columns)
    kept = values > 1e-8 * len(columns)
    return columns @ (vectors[:, kept] / values[kept].sqrt())


def _penalty_shift(estimand: Estimand, fit: CrossFit) -> Estimate:
    """The moments can look sound while the penalty holds the weights back just where the value bridge errs."""
    others = fit.refill(estimand, WEIGHT, lambda each: each.less_penalized or each.bridge)
    shifts = po_dr(fit.outputs[VALUE], fit.outputs[WEIGHT], estimand.whole) - po_dr(
        fit.outputs[VALUE], others, estimand.whole
    )
    return Estimate.of(shifts.cpu().numpy(), 0.95, cluster=estimand.design)


def _revealing_weights(estimand: Estimand, fit: CrossFit) -> Tensor:
    """A penalty that has grown would hide the huge weights that a weak proxy or poor overlap calls for."""
    if any(each.ungrown for steps in fit.fits[WEIGHT] for each in steps):
        return fit.refill(estimand, WEIGHT, lambda each: each.ungrown or each.bridge)
    return fit.outputs[WEIGHT]


def _effective_size(estimand: Estimand, weights: Tensor) -> tuple[float, float]:
    """Kish's effective number of transitions, and its share of what equal b_W π would give."""
    sizes = [
        float(mass.sum() ** 2 / mass.square().sum().clamp(min=1e-300))
        for mass in (estimand.whole.gain * weights * estimand.whole.chosen, estimand.whole.gain)
    ]
    return sizes[0], sizes[0] / sizes[1]
