"""Every pair of the features of a real study, on one process with exact values.

A hidden coin drives the action and the reward, and a noisy reading shows it. Each feature changes the process, the
table or the question. A cell is right, or warned of, or refused.
"""

import itertools
import sys
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import poml
from poml.policies import Constant, Function, Policy
from scripts.studies.common import Row, covers, kept, parse, parser, seeds, show_tables

DROP_OUT = ("rows_stop", "closing_row", "blank_outcome")
FEATURES = ("sites", *DROP_OUT, "weights", "missing", "categories", "endings", "horizon", "memory", "policies", "doses")
FEATURES += ("wide", "staff", "allowed", "images", "notes", "earlier_actions", "no_overlap", "competing")
APART = [*itertools.combinations(DROP_OUT, 2)]
GAMMA, HORIZON, STEPS = 0.7, 3, 5
NOISE, MISSING, ENDING, BARRED, PUSH = 0.4, 0.15, 0.15, 0.25, 0.5
LASTING, COMPETING = 0.8, 0.2  # what an action adds to the next reward; the chance of the other ending in state 1
THIN, NEVER = 0.2, -10.0  # the share of episodes in a ward with no overlap, and its staff's log odds
USELESS = 0.2  # a half-width, as a share of the value


def cells() -> list[tuple[str, ...]]:
    return [pair for pair in itertools.combinations(FEATURES, 2) if pair not in APART]


def effect(action, on):
    """From 0 to 1, for a label or a dose."""
    return ndtr(action) if "doses" in on else action


def leaning(high, before, staff, on):
    """The target's chance of action 1, or its mean dose plus a half. `high` is whether the reading is over ½."""
    if "doses" in on and "staff" in on:
        return staff + 0.8
    return 0.15 + 0.4 * high + 0.2 * before * ("memory" in on) + 0.2 * staff * ("staff" in on)


def table(on: Collection[str], episodes: int, seed: int) -> pd.DataFrame:
    """One row a step. The first is history only."""
    rng = np.random.default_rng(seed)

    def coin(chance):
        return rng.random(episodes) < chance

    site, kind, frail = (
        rng.integers(30, size=episodes),
        rng.integers(80, size=episodes),
        coin(0.7 if "weights" in on else 0.3),
    )
    shift = rng.choice([-PUSH, PUSH], 30)[site] * ("sites" in on) + PUSH * (2 * (kind % 2) - 1) * ("categories" in on)
    fixed = {"id": np.arange(episodes), "site": site, "cov_frail": 1 * frail, "w": np.where(frail, 3 / 7, 7 / 3)}
    fixed |= {"cov_site": [f"s{each}" for each in site]} if "sites" in on else {}
    fixed |= {"cov_kind": [f"k{each}" for each in kind]} if "categories" in on else {}
    barred = coin(BARRED * ("allowed" in on))
    fixed |= {"cov_may_1": 1 * ~barred} if "allowed" in on else {}
    thin = coin(THIN) if "no_overlap" in on else np.zeros(episodes, bool)
    fixed |= {"cov_ward": np.where(thin, "north", "south")} if "no_overlap" in on else {}
    state, there, rows, last_effect = coin(0.5), coin(1), [], 0.0
    for step in range(STEPS + 1):
        seen, odds = rng.normal(state, NOISE), 2 * state - 1 + shift + NEVER * thin
        action = rng.normal(odds / 2) if "doses" in on else 1.0 * (coin(expit(odds)) & ~barred)
        reward = rng.normal(2 + state + effect(action, on) * (1 + state - frail) + shift + frail, 0.3)
        reward += LASTING * last_effect * ("earlier_actions" in on)
        dies = coin(COMPETING * state * (step > 0)) if "competing" in on else np.zeros(episodes, bool)
        ends, seen = (
            coin(ENDING * ("endings" in on and step > 0)),
            np.where(coin(MISSING * ("missing" in on)), np.nan, seen),
        )
        risk = 0.03 + 0.25 * ((seen > 0.5) if "closing_row" in on else (seen > 0.5) != (effect(action, on) > 0.5))
        leaves = coin(risk * (step > 0 and not set(on).isdisjoint(DROP_OUT)))
        blank = leaves & ("rows_stop" not in on)
        own = {"step": step, "obs_o": seen, "action": np.where(blank & ("closing_row" in on), np.nan, action)}
        own |= {"obs_scan": list(rng.normal(state[:, None, None], 4, (episodes, 8, 8)))} if "images" in on else {}
        own |= {"obs_note": np.where(state ^ coin(0.2), "Has a fever.", "Has no fever.")} if "notes" in on else {}
        own |= {"died": 1 * (dies & ~blank)} if "competing" in on else {}
        rows.append(
            pd.DataFrame(fixed | own | {"reward": np.where(blank, np.nan, reward), "terminated": 1 * (ends & ~blank)})[
                there
            ]
        )
        there, state = there & ~leaves & ~ends & ~dies, coin(0.1 + 0.6 * state + 0.2 * effect(action, on))
        last_effect = effect(action, on)
    return pd.concat(rows).sort_values(["id", "step"], ignore_index=True)


def as_wide(long: pd.DataFrame) -> pd.DataFrame:
    varying = [*long.filter(regex="obs_|died"), "action", "reward", "terminated"]
    wide = long.pivot(index="id", columns="step", values=varying)
    wide.columns = [f"{stem}_{step}" for stem, step in wide.columns]
    return long.drop(columns=[*varying, "step"]).groupby("id").first().join(wide).reset_index()


def policies(on: Collection[str]) -> dict[str, Policy]:
    def target(seen, staff=0):
        before = seen["obs_o_lag1"] > 0.5 if "memory" in on else 0
        lean = np.asarray(leaning(seen["obs_o"] > 0.5, before, staff, on) * seen.get("cov_may_1", 1))
        return lean - 0.5 if "doses" in on else np.column_stack([1 - lean, lean])

    spread = 1.0 * ("doses" in on)
    reads = {"memory": int("memory" in on), "reads_action": "staff" in on}
    found = {"target": Function(target, frame=True, spread=spread * ("staff" not in on), **reads)}
    return found | ({"other": Constant(-0.5 * spread, spread)} if "policies" in on else {})


def true_value(on: Collection[str], name: str) -> float:
    """Carries the law of the coin and of the last reading forward, for each kind of episode."""
    value, states = 0.0, np.arange(2)
    high = ndtr((states - 0.5) / NOISE) * (1 - MISSING * ("missing" in on))
    reading = np.stack([1 - high, high], 1)  # [state, high]
    shifts = [[-PUSH, PUSH] if each in on else [0, 0] for each in ("sites", "categories")]
    wards = {0.0: 1 - THIN, NEVER: THIN} if "no_overlap" in on else {0.0: 1.0}
    barred, going_on = BARRED * ("allowed" in on), GAMMA * (1 - ENDING * ("endings" in on))
    for first, second, may, ward in itertools.product(*shifts, (0, 1), wards):
        share = (1 - barred if may else barred) / 4 * wards[ward]
        odds = 2 * states - 1 + first + second + ward
        staff = ndtr(odds / 2 / 2**0.5) if "doses" in on else expit(odds) * may
        law, lasting = np.full((2, 2), 0.25), 0.0  # [state, last reading]; and what the last action adds
        for step in range(-1, HORIZON if "horizon" in on else 80):
            s, before, now = np.indices((2, 2, 2))
            lean = leaning(now, before, odds[s] / 2 if "doses" in on else staff[s], on) * (name == "target") * may
            taken = staff[s] if step < 0 else ndtr((lean - 0.5) / 2**0.5) if "doses" in on else lean
            mass, moves = law[s, before] * reading[s, now], 0.1 + 0.6 * s + 0.2 * taken
            reward = 2 + s + taken * (1 + s - 0.3) + first + second + 0.3
            if step >= 0:
                value += share * going_on**step * ((mass * reward).sum() + lasting)
                mass = mass * (1 - COMPETING * s * ("competing" in on))
            law = np.stack([(mass * each).sum((0, 1)) for each in (1 - moves, moves)])
            lasting = LASTING * ("earlier_actions" in on) * (mass * taken).sum()
    return value


def run(on: Collection[str], seed: int, episodes: int = 2000, solver="linear") -> poml.Result:
    log = table(on, episodes, seed)
    options = {"episode": "id", "missing": "impute", "burn_in": 1, "gamma": GAMMA, "baselines": False, "workers": 1}
    given = {"sites": {"cluster": "site"}, "weights": {"weight": "w"}, "horizon": {"horizon": HORIZON}}
    given |= {"doses": {"action_kind": "continuous"}, "allowed": {"allowed": {1: "cov_may_1"}}}
    given |= {"notes": {"text": ["obs_note"]}, "competing": {"terminated": ["terminated", "died"]}}
    if "horizon" not in on:  # with one, poml finds them by itself
        given["earlier_actions"] = {"earlier_actions": 1}
    for feature in on:
        options |= given.get(feature, {})
    return poml.evaluate(as_wide(log) if "wide" in on else log, policies(on), solver=solver, seed=seed, **options)


HEADER = ["Pairs with", "Refused", "Intervals", "Covered", "Missed with no warning", "Warned", "`missing_overlap`"]
HEADER += ["Widest"]
TITLES = {
    "rows_stop": "drop-out: the rows stop",
    "closing_row": "drop-out: a closing row",
    "blank_outcome": "drop-out: a blank outcome",
    "weights": "sampling weights",
    "missing": "missing readings",
    "categories": "many categories",
    "horizon": "a horizon",
    "memory": "a target with memory",
    "policies": "several targets",
    "wide": "a wide layout",
    "staff": "a target that reads the staff's choice",
    "allowed": "barred actions",
    "earlier_actions": "earlier actions",
    "no_overlap": "a group with no overlap",
    "competing": "competing endings",
}


@kept
def intervals_of(pair: tuple[str, ...], seed: int, solver: str) -> list[dict]:
    """Fits one log, and returns a record for each target's interval. There are none if poml refuses the pair."""
    try:
        result = run(pair, seed, solver=solver)
    except poml.PomlError as error:
        print(f"Refused: {' and '.join(pair)}. {error}", file=sys.stderr)
        return []
    records = []
    for name, evaluation in result.policies.items():
        low, high = evaluation.estimates["po_dr"].ci
        truth = true_value(pair, name)
        codes = [warning.code for warning in evaluation.warnings]
        records.append(
            {
                "covered": covers((low, high), truth),
                "warned": bool(codes),
                "missing_overlap": "missing_overlap" in codes,
                "half_width": (high - low) / 2 / truth,
            }
        )
    return records


def summary(title: str, runs: list[list[dict]]) -> Row:
    records = pd.DataFrame(itertools.chain.from_iterable(runs))
    return [
        title,
        runs.count([]),
        len(records),
        records["covered"].sum(),
        (~records["covered"] & ~records["warned"]).sum(),
        records["warned"].sum(),
        records["missing_overlap"].sum(),
        f"±{records['half_width'].max():.0%}",
    ]


def rows(solver: str, log_seeds: range) -> Iterator[Row]:
    runs = {}
    for number, pair in enumerate(cells()):
        for seed in log_seeds:
            runs[pair, seed] = intervals_of(pair, 1000 * seed + number, solver)
    yield summary("**any features**", list(runs.values()))
    for feature in FEATURES:
        with_feature = [records for (pair, _), records in runs.items() if feature in pair]
        yield summary(TITLES.get(feature, feature), with_feature)


def main() -> None:
    options = parser(__doc__, 1)
    options.add_argument("--solver", default="linear")
    arguments = parse(options)
    show_tables(arguments, crossing=(HEADER, rows(arguments.solver, seeds(arguments))))


if __name__ == "__main__":
    main()
