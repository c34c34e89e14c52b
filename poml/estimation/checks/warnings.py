"""When not to trust an estimate, in plain words.

Each function in `CHECKS` reads the `Evidence`, and yields the sentences of one warning, or nothing if all is well. Its
name is the warning's code, which users rely on. The package's docstring says how to add one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from poml.estimation.checks.convergence import Training
from poml.estimation.checks.evidence import Evidence
from poml.solvers.calibration import THRESHOLDS

MOST_NAMED = 5  # columns or actions that a warning lists
NAMED_GAPS = 3  # regions without overlap that a warning lists
NEGLIGIBLE_MOMENT = 1e-6  # a moment's squared size below this is what training leaves on a log with no noise
NEGLIGIBLE_SHARE = 1e-6  # a difference below this share of the largest possible value is rounding
SMALL_SHARE = 2e-4  # of the range of the possible values


@dataclass(frozen=True)
class ResultWarning:
    """A reason not to believe an interval."""

    code: str  # the name of the check, such as "weak_proxy". It stays the same from release to release
    message: str  # what was found, and what to try


def outcome_column(evidence: Evidence) -> Iterator[str]:
    if evidence.log.leaks:
        yield (
            f"{', '.join(map(repr, evidence.log.leaks))} all but tells its own row's reward. If it was made from the "
            "outcome, list it under `ignore`. If it was known before the action, list it under `trusted`."
        )


def copied_action(evidence: Evidence) -> Iterator[str]:
    if evidence.copies:
        yield (
            "The policy's column seems to be made from the logged action. It then knows what the staff saw, and this "
            "estimate is biased. Say so with reads_action=True, or use Override, Shift or Scale."
        )


def constant_reward(evidence: Evidence) -> Iterator[str]:
    if _is_constant(evidence):
        yield (
            "All logged rewards are equal, so every policy gets the same value. The interval allows for a rare outcome "
            "of 1 among zeros, or else of 0, but not for any other. Check the reward's column, or log more."
        )


def uneven_drop_out(evidence: Evidence) -> Iterator[str]:
    if evidence.log.unbalanced:
        yield (
            f"After weighting, the rows that were followed still differ from all rows in {evidence.log.unbalanced[0]}. "
            "Some kinds of row are hardly ever followed, or the model of leaving misses a rule. Add that rule as a "
            "covariate, or leave those episodes out."
        )


def unexplained_drop_out(evidence: Evidence) -> Iterator[str]:
    yield from evidence.log.drop_out_doubts


def unseen_categories(evidence: Evidence) -> Iterator[str]:
    share, names = evidence.log.unseen
    if share:
        yield (
            f"{share:.0%} of the episodes have a category of {', '.join(map(repr, names[:MOST_NAMED]))} that no other "
            "fold has, so no bridge adjusts for it. Group the rare categories, or leave that column out."
        )


def missing_together(evidence: Evidence) -> Iterator[str]:
    share = evidence.log.missing_together
    if share:
        yield (
            f"The observation and the proxy are missing together, in {share:.0%} of the rows. Those keep all their "
            "confounding, so the interval allows for all that they could earn. Leave them out if they are like the "
            "rest, or give the proxy a column that is always there."
        )


def repeated_reading(evidence: Evidence) -> Iterator[str]:
    for name, share in evidence.log.repeated.items():
        yield f"In {share:.0%} of the rows, the same {name!r} is both observation and proxy, so those stay confounded."
    if evidence.log.repeated:
        yield "Give the proxy another reading. If a note or an image stays from step to step, raise proxy.skip."
        yield "If the reading holds no noise, make it a covariate."


def weak_proxy(evidence: Evidence) -> Iterator[str]:
    """Warns only of a proxy that is next to useless. Ordinary weakness just widens the interval."""
    if evidence.faint:
        yield (
            f"The proxy says next to nothing of the observation: it explains {evidence.first_stage:.1%} at best. So "
            "this is about the naive estimate, which is right only if nothing hidden drove the actions."
        )
    elif _rests_on_the_prior(evidence) and not _lacks_overlap_even_if_observed(evidence) and _is_trained(evidence):
        yield (
            "No weights on the proxy make the log look like the target, as those on the observation do. So the log "
            "does not pin the value down, and it can be far outside the interval."
        )
    else:
        return
    yield "Give both more that reflects the hidden state: past actions and rewards (proxy.fields), or more columns."
    if evidence.has_trainer:
        yield "If you narrowed the network, widen it first."


def weak_identification(evidence: Evidence) -> Iterator[str]:
    identification = evidence.identification
    if identification and _is_weakly_identified(evidence) and _is_trained(evidence) and not _is_constant(evidence):
        yield (
            f"The first-stage F statistic is {identification.f_statistic:.1f}: the log hardly identifies the direction "
            "that the value depends on. The estimate may keep most of the naive one's bias, so the interval is the "
            "whole possible range. Log more episodes, give the proxy more (proxy.fields), or evaluate a policy nearer "
            "to the logged one."
        )


def poor_overlap(evidence: Evidence) -> Iterator[str]:
    """Warns of actions that were never logged, at all or at some readings, and of weights that rest on few rows."""
    least_share = THRESHOLDS.unlogged_doses if evidence.doses else THRESHOLDS.unlogged_share
    unlogged = {name: share for name, share in evidence.unlogged.items() if share > least_share}
    if not unlogged and _lacks_overlap_even_if_observed(evidence) and _is_trained(evidence):
        yield (
            "At some readings the log hardly ever did what the target does, so no weights make it look like the "
            "target, even if nothing were hidden. The value there is extrapolated from other actions. Evaluate a "
            "policy nearer to the logged one, or log more of what this one does."
        )
    elif unlogged or (_weights_are_thin(evidence) and _is_trained(evidence)):
        yield (
            "The target goes where the log has little or nothing: the effective sample size is "
            f"{evidence.effective_size:,.0f} transitions ({evidence.effective_share:.1%})."
        )
        for name in sorted(unlogged, key=unlogged.__getitem__, reverse=True)[:MOST_NAMED]:
            action = f"A dose {name}" if evidence.doses else f"Action {name!r}"
            yield f"{action} was never logged, yet the target takes it {unlogged[name]:.1%} of the time."
        yield "Evaluate a policy nearer to the logged one, or log more of what this one does."


def missing_overlap(evidence: Evidence) -> Iterator[str]:
    """Warns of actions that some kinds of row never got."""
    support = evidence.support
    if _has_gaps(evidence):
        gaps = support.gaps()
        more = f"; and {len(gaps) - NAMED_GAPS} more, in result.overlap" if len(gaps) > NAMED_GAPS else ""
        yield (
            f"In {support.unsupported:.0%} of its decisions, the target does what the log hardly ever did in such "
            "rows. Their value is a guess. The interval allows for all that they could earn, but not for where they "
            "could lead. "
            f"{'; '.join(gaps[:NAMED_GAPS])}{more}."
        )
        if support.can_be_trimmed:
            yield "Let the policy follow the staff there. In a bandit, trim=true asks only about the other rows."
        else:
            yield "Evaluate a policy nearer to the logged one."


def invalid_proxy(evidence: Evidence) -> Iterator[str]:
    """Warns where the choice of the roles could not mend what it found, or could not check its mend."""
    yield from evidence.log.choice.doubts


def misfit(evidence: Evidence) -> Iterator[str]:
    """Warns of each sign that the value bridge does not solve its equation."""
    if _is_constant(evidence):  # the residuals are rounding noise
        return
    if _is_trained(evidence):
        yield from _prior_holds_back(evidence)
        yield from _estimators_disagree(evidence)
        yield from _value_moment_is_not_zero(evidence)
    if evidence.log.drifts:
        yield (
            "The residuals drift with the step number, so early steps were given more weight. Something that changes "
            "with time is not among the columns: add it as a covariate, or set a horizon."
        )


def _prior_holds_back(evidence: Evidence) -> Iterator[str]:
    """The interval allows for the default prior's pull. A tighter one is the user's to mend."""
    if evidence.tightness <= 1:
        return
    shift = evidence.shift
    covered_by_the_interval = THRESHOLDS.shift * _standard_error(evidence) / evidence.tightness
    explained_by_chance = THRESHOLDS.shift_z * (shift.se or 0)
    if abs(shift.value) > max(covered_by_the_interval, explained_by_chance) + _rounding(evidence):
        yield (
            f"The prior holds the estimate back: with a far smaller solver.ridge, PO-DR moves by {-shift.value:+.3g}. "
            "Lower solver.ridge, or set tune=true."
        )


def _estimators_disagree(evidence: Evidence) -> Iterator[str]:
    correction = evidence.estimates["po_dr"].value - evidence.estimates["po_mql"].value
    tolerance = THRESHOLDS.disagreement * _standard_error(evidence) + _negligible(evidence)
    if evidence.has_prior and abs(correction) > tolerance:
        yield (
            f"PO-DR and PO-MQL differ by {correction:+.3g}, so the value bridge does not hold on held-out episodes. "
            "It may have too many coefficients for this log, as with very many actions. Group the actions, or set "
            "solver.features=linear."
        )


def _value_moment_is_not_zero(evidence: Evidence) -> Iterator[str]:
    if evidence.value.z > THRESHOLDS.misfit_z and evidence.value.size > NEGLIGIBLE_MOMENT:
        yield (
            f"The value moment is {evidence.value.z:.0f} standard errors from zero on held-out episodes, and the "
            "interval leaves out that bias."
        )
        if evidence.has_prior:
            yield "If you raised solver.ridge, or narrowed solver.form or the network, go back to the defaults."
        else:
            yield "The value bridge may be too simple, or not trained for long enough."
        yield "Else the observations miss part of the hidden state, or a column has the wrong role."


def needs_network(evidence: Evidence) -> Iterator[str]:
    if evidence.log.curved > THRESHOLDS.curved:
        yield (
            f"Products of columns explain {evidence.log.curved:.0%} of the reward's variance. Among many columns, the "
            "linear solver follows such curves only in part, and leaves some confounding. Use solver=neural."
        )


def not_converged(evidence: Evidence) -> Iterator[str]:
    if not _is_trained(evidence):
        yield from _faults_of(evidence.training, evidence)
    elif faults := list(_faults_of(evidence.baselines_training, evidence)):
        yield "This is about a baseline, and leaves PO-DR as it is."
        yield from faults


def _faults_of(training: Training, evidence: Evidence) -> Iterator[str]:
    if _is_constant(evidence):  # the losses are rounding noise
        return
    if training.diverged or (training.gradient_left or 0) > THRESHOLDS.steeper_than_at_first:
        yield "Training diverged: a bridge ended farther from its minimum than it began. Lower trainer.lr."
    elif training.gradient_left is not None and training.gradient_left > THRESHOLDS.steep:
        yield (
            f"Training stopped short of a bridge's minimum: {training.gradient_left:.0%} of its gradient is left. "
            "Raise trainer.steps. If the curves swing, lower trainer.lr, and if they creep, raise it."
        )
    elif math.isinf(training.movement):
        if evidence.has_trainer:  # a user's solver may yield as seldom as it likes
            yield "Training was too short to tell whether the estimate had settled. Raise trainer.steps."
    elif abs(training.movement) > THRESHOLDS.moving * _standard_error(evidence) + _negligible(evidence):
        yield f"Training ran out of steps with an estimate still moving, by about {training.movement:+.3g}."
        if evidence.has_trainer:
            yield "Raise trainer.steps, or lower trainer.lr if the curves swing."
        else:
            yield "Train for longer, or lower the learning rate if the curves swing."


def out_of_range(evidence: Evidence) -> Iterator[str]:
    low, high = evidence.bounds
    estimate = evidence.estimates["po_dr"]
    value, noise = estimate.value, THRESHOLDS.beyond_range * _standard_error(evidence) + _negligible(evidence)
    is_possible = low - noise <= value <= high + noise
    if not is_possible and _is_trained(evidence):
        yield f"PO-DR is {value:.5g}, but the logged rewards allow only {low:.5g} to {high:.5g}."
        if evidence.has_prior:
            yield "Raise solver.ridge, or give the proxy more."
        else:
            yield "Regularise the bridges, or give the proxy more."


# In the order in which a result lists its warnings.
CHECKS = (
    outcome_column,
    copied_action,
    constant_reward,
    uneven_drop_out,
    unexplained_drop_out,
    unseen_categories,
    missing_together,
    repeated_reading,
    weak_proxy,
    weak_identification,
    poor_overlap,
    missing_overlap,
    invalid_proxy,
    misfit,
    needs_network,
    not_converged,
    out_of_range,
)


def warnings_of(evidence: Evidence) -> list[ResultWarning]:
    """The warning of each check that has something to say."""
    warnings = []
    for check in CHECKS:
        sentences = list(check(evidence))
        if sentences:
            warnings.append(ResultWarning(check.__name__, " ".join(sentences)))
    return warnings


def _is_trained(evidence: Evidence) -> bool:
    """Whether training converged. If not, what the bridges show says nothing of the policy, the proxy or the prior."""
    return not any(_faults_of(evidence.training, evidence))


def _is_constant(evidence: Evidence) -> bool:
    """Whether the logged rewards allow only one value."""
    low, high = evidence.bounds
    return high - low <= _rounding(evidence)


def _is_weakly_identified(evidence: Evidence) -> bool:
    """Whether F is too low, or only just high enough: the Anderson–Rubin set may then still hold every value."""
    identification = evidence.identification
    interval = evidence.estimates["po_dr"].ci
    if identification is None or interval is None:
        return False
    low, high = evidence.bounds
    holds_every_value = interval[0] <= low + _rounding(evidence) and interval[1] >= high - _rounding(evidence)
    return identification.f_statistic < THRESHOLDS.weak_f or (holds_every_value and identification.widening > 1)


def _has_gaps(evidence: Evidence) -> bool:
    """Whether the target often takes an action that the log never took in such rows."""
    unsupported = evidence.support.unsupported
    if not evidence.doses:  # a label that no row got is left to `poor_overlap`
        unsupported -= sum(evidence.unlogged.values())
    return unsupported > THRESHOLDS.unsupported


def _rests_on_the_prior(evidence: Evidence) -> bool:
    """Whether mostly the prior bounds the value, with no gap to explain it.

    Less is enough if the weights miss their moment.
    """
    misses_the_moment = evidence.weight.size > THRESHOLDS.imbalance and evidence.weight.z > THRESHOLDS.imbalance_z
    threshold = THRESHOLDS.doubtful if misses_the_moment else THRESHOLDS.unpinned
    return evidence.prior_share > threshold and not _has_gaps(evidence)


def _lacks_overlap_even_if_observed(evidence: Evidence) -> bool:
    """Whether the value rests on the prior, and largely would with nothing hidden. The proxy is then not to blame."""
    return _rests_on_the_prior(evidence) and evidence.naive_prior_share > evidence.prior_share / 2


def _weights_are_thin(evidence: Evidence) -> bool:
    """Whether they rest on few transitions because the target strays from the log, and not for a weak proxy."""
    if _rests_on_the_prior(evidence):
        return False
    return evidence.effective_share < THRESHOLDS.thin_share or evidence.effective_size < THRESHOLDS.thin_count


def _standard_error(evidence: Evidence) -> float:
    """PO-DR's standard error."""
    return evidence.estimates["po_dr"].se or 0


def _negligible(evidence: Evidence) -> float:
    """A difference between two values that nobody would act on. Where the log has no noise, errors are smaller."""
    low, high = evidence.bounds
    return SMALL_SHARE * (high - low) + _rounding(evidence)


def _rounding(evidence: Evidence) -> float:
    """The largest difference between two values that counts as rounding."""
    low, high = evidence.bounds
    return NEGLIGIBLE_SHARE * max(abs(low), abs(high))
