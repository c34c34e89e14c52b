"""A policy is learned on some episodes, and valued on the others."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from poml.data.allowed import allowed_columns, with_allowed
from poml.data.design import Design
from poml.data.episodes import Array, Episodes, folded
from poml.data.roles import FEW_ACTIONS
from poml.errors import require, suggestion
from poml.estimation.checks.earlier_actions import earlier_actions_of
from poml.estimation.fold import Fold
from poml.estimation.inference import Difference
from poml.estimation.pipeline import estimate, prepare, study_of
from poml.estimation.question import as_asked
from poml.estimation.result import Result
from poml.estimation.settings import Settings
from poml.estimation.splits import splits_of
from poml.io.ownership import POLICY_FILE, require_replaceable
from poml.io.summary import RESULT_FILE, as_html, learning_text
from poml.learning.classes import Support
from poml.learning.inputs import STAFF, Reader
from poml.learning.learner import DOSE_RANGE, Learner, Wishes
from poml.learning.policy import LearnedPolicy, OneLeaf, load_policy, with_staff
from poml.learning.scores import Scorer
from poml.learning.tree import Tree
from poml.policies import Constant
from poml.sampling import batch_of
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context, Monitor

LEARNED, NAIVE = "learned", "naive"


@dataclass(frozen=True, eq=False, repr=False)
class Learning:
    """What `learn` found. Print it for the rule, its value, and whether it beats the log.

    `result` has the policies "learned" and "naive", valued on episodes that had no part in learning either.
    """

    policy: LearnedPolicy  # the learned one, with `predict` and `predict_proba`
    result: Result
    naive: LearnedPolicy | None = None  # what the same learner finds if it takes nothing to be hidden

    @property
    def improves(self) -> bool:
        """Whether the log settles that it earns more than the logged policy, with nothing warned of."""
        lead = self.result.difference(LEARNED)
        return lead.settled and lead.value > 0

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Writes the policy beside the result."""
        folder = Path(folder).expanduser()
        require_replaceable([folder / POLICY_FILE])
        require(
            overwrite or not (folder / RESULT_FILE).exists(),
            f"{folder} already holds a result. Choose another folder, or pass overwrite=True.",
        )
        self.policy.save(folder / POLICY_FILE)
        self.result.save(folder, overwrite)

    @classmethod
    def load(cls, folder: str | Path) -> "Learning":
        """From `save`, or from the folder of `poml learn`."""
        return cls(load_policy(folder), Result.load(folder))

    def __repr__(self) -> str:
        return learning_text(self.result.to_dict())

    def _repr_html_(self) -> str:
        return as_html(self.result.to_dict())


@torch.inference_mode(False)
@torch.enable_grad()
def learn_and_value(log: Episodes, wishes: Wishes, settings: Settings, monitor: Monitor) -> Learning:
    began = time.perf_counter()
    log, settings = as_asked(log, settings)
    require(
        log.dose is None or settings.horizon == 1,
        "Doses are learned only in a bandit. Over time, compare some Shift policies.",
    )
    log = _after_costs(log, wishes.cost)
    design = Design.of(with_allowed(log, settings.allowed), settings.horizon, settings.burn_in)
    kept_back = design.held_out(wishes.held_out, settings.seed)
    is_held_out = np.isin(log.episode, log.episode[design.first[kept_back]])
    taught, held_out = (log.take(np.flatnonzero(mask)) for mask in (~is_held_out, is_held_out))
    if settings.earlier_actions == "auto" and earlier_actions_of(design, settings):  # all episodes tell it best
        settings = replace(settings, earlier_actions="all")
    policies = _learned(taught, wishes, settings, monitor)
    result = estimate(held_out, policies, settings, monitor)
    facts: dict[str, Any] = {
        "episodes": taught.count,
        "held_out": held_out.count,
        "net_of_costs": wishes.cost is not None,
    }
    facts |= {"rules": {name: repr(each) for name, each in policies.items()}}
    chosen = {name: _chosen(each, held_out, settings) for name, each in policies.items()}
    acted = held_out.action >= 0
    facts |= {"departs": {name: float(np.mean((each != held_out.action)[acted])) for name, each in chosen.items()}}
    facts |= {"leaves": _leaves(policies[LEARNED], chosen[LEARNED], held_out, settings)}
    result = replace(result, data=result.data | {"learning": facts}, seconds={"fit": time.perf_counter() - began})
    return Learning(policies[LEARNED], result, policies.get(NAIVE))


def _after_costs(log: Episodes, cost: Any) -> Episodes:
    if cost is None:
        return log
    if log.dose is not None:
        require(isinstance(cost, int | float), "The cost of a dose is one number: that of a unit.")
        return replace(log, reward=log.reward - cost * log.dose)
    require(hasattr(cost, "items"), "`cost` maps an action to what it costs, as in {'treat': 0.5}.")
    costs = np.zeros(len(log.actions))
    for name, each in cost.items():
        valid = log.action_label(name) in log.actions and isinstance(each, int | float) and np.isfinite(each)
        require(valid, f"`cost` has {name!r}: {each!r}. Give numbers for some of {list(log.actions)[:20]}.")
        costs[log.actions.index(log.action_label(name))] = each
    return replace(log, reward=log.reward - costs[log.action])


def _learned(log: Episodes, wishes: Wishes, settings: Settings, monitor: Monitor) -> dict[str, LearnedPolicy]:
    """By the proximal learner, and with the same effort by the naive one."""
    columns, reads_proxy = _columns(log, wishes)
    like = Constant(reads_action=wishes.reads_action, reads_proxy=reads_proxy)
    prepared = prepare(log, {LEARNED: like}, replace(settings, folds=1, repeats=1, tune=False, by=None))
    [data], device, context = (
        prepared.transitions,
        torch.device(settings.device),
        Context((settings.seed, 2), monitor=monitor),
    )
    log, sees = data.design.log, bool(set(columns) & set(log.observations))
    require(
        not (sees and wishes.reads_action) or (log.dose is None and len(log.actions) <= FEW_ACTIONS),
        f"Reading both the staff's choice and the observation takes at most {FEW_ACTIONS} labels. Limit `reads`.",
    )
    monitor.expect(2 + 2 * settings.baselines)
    [split] = splits_of(
        data, batch_of(data, settings.gamma, 1.0, device), prepared.folds[0], prepared.encoders, context
    )
    study = study_of(data, split, replace(settings, solver=replace(settings.solver, share_labels=True)))
    recipe = settings.solver.recipe(len(data.row))
    encoding = settings.solver.encode(study.whole.among(split.training), recipe, context)
    fold = Fold(
        split.training,
        split.training,
        encoding,
        LinearSolver(),
        replace(recipe, plan=None),
        study.whole.start_episode,
        study.groups,
    )

    sources = {name: each.columns for name, each in prepared.encoders.items() if set(each.columns) <= set(columns)}
    seen = with_staff(like.view(log, 0, None)[columns], log, wishes.reads_action)
    reader = Reader.fit(seen.iloc[data.row], sources, {name: split.encoders[name] for name in sources})
    x, used = reader(seen.iloc[data.row]), torch.tensor([each.column != STAFF for each in reader.inputs])
    blank = LearnedPolicy(
        reader=reader,
        rule=Tree(),
        support=_within_the_doses(Support.fit(x, torch.as_tensor(log.action[data.row]), len(log.actions), used), log),
        prices=[0.0] * len(log.actions),
        actions=list(log.actions) if log.dose is None else list(map(repr, log.grid.tolist())),
        action_columns=list(log.action_columns) or [log.column_of("action")],
        is_dose=log.dose is not None,
        shapes={name: prepared.encoders[name].shape for name in sources},
        allowed=allowed_columns(log, settings.allowed),
        reads_action=wishes.reads_action,
        reads_proxy=reads_proxy,
    )
    encoded = encoding(study.whole)
    scorers = {LEARNED: Scorer(study, encoded, fold, plug_in=not sees)}
    if settings.baselines:
        scorers[NAIVE] = Scorer(
            study, encoded.seeing(encoded.observation), replace(fold, encoding=encoding.naive()), plug_in=True
        )
    return {name: Learner(wishes, log, blank, scorer, _reporting(context, name))() for name, scorer in scorers.items()}


def _columns(log: Episodes, wishes: Wishes) -> tuple[list[str], bool]:
    """Those that the policy reads, and whether a proxy is among them."""
    if wishes.reads is None:
        return [
            *map(str, log.proxies if wishes.reads_proxy else log.observations),
            *map(str, log.covariates),
        ], wishes.reads_proxy
    known, columns = [str(name) for frame in (log.observations, log.proxies, log.covariates) for name in frame], []
    for name in [wishes.reads] if isinstance(wishes.reads, str) else wishes.reads:
        own = [each for each in known if folded(each) == folded(name)]
        own = own or [each for each in known if folded(each).rpartition("_")[0] == folded(name)]
        require(own, f"`reads` names {name!r}, which is no observation, covariate or proxy.{suggestion(name, known)}")
        columns += own
    reads_proxy = bool(set(columns) & set(log.proxies))
    require(
        not (reads_proxy and set(columns) & set(log.observations)),
        "A policy that reads both the observation and the proxy is not identified. Leave one out of `reads`.",
    )
    require(columns or wishes.reads_action, "`reads` is empty. Name a column, or set reads_action=True.")
    return list(dict.fromkeys(columns)), reads_proxy


def _within_the_doses(support: Support, log: Episodes) -> Support:
    if log.dose is not None:
        low, high = np.nanquantile(log.dose, [DOSE_RANGE, 1 - DOSE_RANGE])
        support.matrix[-1, torch.as_tensor((log.grid < low) | (log.grid > high))] = -1e4
    return support


def _reporting(context: Context, name: str) -> Context:
    return replace(
        context,
        report=lambda turn, found: context.monitor.record("learning", turn, {f"learning/{name}": found["value"]}),
    )


def _chosen(policy: LearnedPolicy, log: Episodes, settings: Settings) -> Array:
    """[rows]: as places among the log's actions."""
    log = with_allowed(log, settings.allowed)
    doses = policy.doses(log)
    return (
        policy.probabilities(log).to_numpy().argmax(1)
        if doses is None
        else np.abs(doses[0][:, None] - log.grid).argmin(1)
    )


def _leaves(policy: LearnedPolicy, chosen: Array, log: Episodes, settings: Settings) -> list[dict[str, Any]]:
    """On held-out rows. In a bandit, a leaf's gain is that of following it there and the staff elsewhere, per row."""
    if not isinstance(policy.rule, Tree):
        return []
    acted, leaf = log.action >= 0, policy.rule.leaf_of(policy.inputs(log)).numpy()
    leaves: list[dict[str, Any]] = []
    mass = (np.ones(len(log)) if log.weight is None else log.weight[log.episode]) * acted
    for number, (way, (own, _)) in enumerate(zip(policy.conditions(), policy.rule.leaves(), strict=True)):
        inside = mass * (leaf == number)
        departs = float(inside @ (chosen != log.action) / inside.sum()) if inside.any() else None
        leaves.append(
            {
                "if": way,
                "action": policy.actions[own.action],
                "share": float(inside.sum() / mass.sum()),
                "departs": departs,
            }
        )
    if settings.horizon == 1 and log.dose is None and len(log.actions) <= FEW_ACTIONS and (log.chosen >= 0).all():
        each = {str(number): OneLeaf.of(policy, number) for number, own in enumerate(leaves) if own["departs"]}
        quick = replace(settings, solver=LinearSolver(), baselines=False, tune=False, repeats=1, by=None, trim=False)
        for name, gain in _gains(log, each, quick).items():
            share = leaves[int(name)]["share"]
            ends = [end / share for end in gain.ci or ()]
            leaves[int(name)]["gain"] = {"value": gain.value / share, "se": (gain.se or 0) / share, "ci": ends}
    return leaves


def _gains(log: Episodes, policies: dict[str, OneLeaf], settings: Settings) -> dict[str, Difference]:
    if not policies:
        return {}
    result = estimate(log, policies, settings)
    return {name: result.difference(name) for name in policies}
