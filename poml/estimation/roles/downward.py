"""Finds the most trusting roles that the log does not speak against. This is downward testing (Andrews, 1999).

More cautious roles are taken if two things hold. The instruments that they give up fail their C test, and the rest
pass Hansen's. So a misfit that no roles mend, as where part of the state is never observed, changes nothing.
"""

import itertools
from dataclasses import astuple, replace

from poml.estimation.roles.overidentification import ALL, Overidentification, Roles
from poml.solvers.calibration import THRESHOLDS

MORE_SKIPS, EARLIER_ACTIONS = (1, 2), (1, 2, 4, ALL)  # that are tried
PLAUSIBLE = 0.05  # the p-value from which a rival counts in full
FADED = 0.6  # the share of the misfit that the largest skip may leave, if errors fade slowly
LEAST_REACH = 0.2  # a rival that counts for less is not fitted


class DownwardTest:
    """Goes on from the `given` roles for as long as more cautious ones are clearly better.

    Attributes:
        chosen: The roles at which it stopped.
        rivals: Roles that nearly won, each with a reach from 0 to 1 that says how nearly: see allowance.py.
    """

    def __init__(self, test: Overidentification, given: Roles) -> None:
        self.test = test
        self.given = given
        skips = [given.skip, *(given.skip + more for more in MORE_SKIPS)]
        if self._errors_may_fade_slowly(skips[-1]):
            skips.append(ALL)
        earlier = [given.earlier_actions, *(count for count in EARLIER_ACTIONS if count > given.earlier_actions)]
        self.candidates = [Roles(*parts) for parts in itertools.product((False, True), skips, earlier)]

        self.chosen = given
        reaches: dict[Roles, float] = {}
        while better := self._better_than(self.chosen):
            best = min(better, key=lambda roles: test.misfit(roles).excess)
            # Where two mends both pass, the log cannot tell which is the right one.
            reaches |= {roles: reach_of(test.misfit(roles).p_value) for roles in better}
            reaches[self.chosen] = _nearness(test.p_value(self.chosen, best))
            self.chosen = best

        next_best = [roles for roles in self._steps_from(self.chosen, 1) if self._fits(roles)]
        for roles in sorted(next_best, key=lambda roles: test.p_value(self.chosen, roles))[:1]:
            reaches[roles] = _nearness(test.p_value(self.chosen, roles))
        self.rivals = {roles: reach for roles, reach in reaches.items() if roles != self.chosen and reach > LEAST_REACH}

    def _errors_may_fade_slowly(self, skip: int) -> bool:
        """Whether skipping helps, and the past observations agree among themselves.

        Only then is doing without them tried. What is left is often so weak that it passes whatever is wrong.
        """
        skipping, at_first = self.test.misfit(replace(self.given, skip=skip)), self.test.misfit(self.given)
        return skipping.excess < FADED * at_first.excess and self._fits(Roles(True, self.given.skip, ALL))

    def _better_than(self, roles: Roles) -> list[Roles]:
        """The least cautious roles that are clearly better. They differ in one way if any such fit, and else in two."""

        def is_clear(other: Roles) -> bool:
            return self.test.p_value(roles, other) < THRESHOLDS.roles_level

        clear = [other for other in self._steps_from(roles, 1) if is_clear(other)]
        better = [other for other in clear if self._fits(other)]
        if clear and not better:
            # With a longer skip too, so little would be left that it passes whatever is wrong.
            twice = [other for other in self._steps_from(roles, 2) if other.skip <= roles.skip + 1]
            better = [other for other in twice if is_clear(other) and self._passes(other)]
        return [other for other in better if not any(_changes(milder, other) for milder in better)]

    def _steps_from(self, roles: Roles, ways: int) -> list[Roles]:
        """The candidates that are more cautious in so many ways."""
        return [other for other in self.candidates if _changes(roles, other) == ways]

    def _passes(self, roles: Roles) -> bool:
        misfit = self.test.misfit(roles)
        return misfit.is_tested and misfit.p_value > THRESHOLDS.roles_pass

    def _fits(self, roles: Roles) -> bool:
        """A long log shows any flaw of the test's own features. So it is enough to mend nearly all of the misfit."""
        misfit, at_first = self.test.misfit(roles), self.test.misfit(self.given)
        return self._passes(roles) or (misfit.is_tested and misfit.excess < THRESHOLDS.misfit_left * at_first.excess)


def reach_of(p_value: float) -> float:
    """How far a rival counts that the log does not rule out, from the p-value of the test against it."""
    return min(p_value / PLAUSIBLE, 1)


def _changes(roles: Roles, cautious: Roles) -> int:
    """In how many ways two choices differ. It is 0 if the second is the more trusting in any."""
    steps = [new - old for old, new in zip(astuple(roles), astuple(cautious), strict=True)]
    return 0 if min(steps) < 0 else sum(step > 0 for step in steps)


def _nearness(p_value: float) -> float:
    """1 at the test's level, and a tenth at a p-value that is a thousand times as large or as small."""
    ratio = max(p_value, 1e-300) / THRESHOLDS.roles_level
    return min(ratio, 1 / ratio) ** (1 / 3)
