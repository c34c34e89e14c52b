"""Makes the studies of a log in two steps. `prepare` refuses bad input, and `completed` does the costly part."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import torch

from poml.data.allowed import with_allowed
from poml.data.design import Design
from poml.data.episodes import Array, Episodes
from poml.data.roles import PAST
from poml.data.row_status import rows_needing_a_target
from poml.data.transitions import Transitions
from poml.errors import require
from poml.estimation.checks.refusals import require_sound_columns
from poml.estimation.fitting.column_encoders import FEATURES, encoders_for
from poml.estimation.fitting.fold_encoders import FoldEncoders
from poml.estimation.inference.subgroups import Subgroups
from poml.estimation.memory import require_memory
from poml.estimation.results.result import LOGGED
from poml.estimation.roles.choice import Choice, choose_roles, under
from poml.estimation.settings import Settings
from poml.estimation.step_weights import step_decay_for
from poml.estimation.study import Study
from poml.policies.base import Policy, target_matrices
from poml.policies.reads import Choices
from poml.sampling.building import UNBOUNDED

REPEAT_STRIDE = 7919  # between the seeds of two repeats' folds, so that nearby seeds share no split


def prepare(
    log: Episodes, policies: Mapping[str, Policy], settings: Settings, state: Array | None = None
) -> list[Study]:
    """Checks the input, and makes a study for each group of policies that read the same transitions.

    The studies have no columns and no targets yet. `state` is a simulator's hidden state, for the oracle.
    """
    require(settings.horizon or settings.gamma < 1 or log.terminated.any(), UNBOUNDED)
    require(policies, "There is no target policy. Give at least one.")
    require(LOGGED not in policies, f"The name {LOGGED!r} stands for the logged policy. Give yours another.")
    log = with_allowed(log, settings.allowed)
    require_memory(log, len(policies), settings)

    log, choices = _choices_of(policies, log, settings)
    design = Design.of(log, settings.horizon, settings.burn_in)
    groups = _transitions_of(policies, design, settings)
    require_sound_columns(groups[0][0], settings.trusted_columns)
    encoders = encoders_for(log, settings.encoders, settings.encoder_steps, torch.device(settings.device))
    sources = {name: encoder.columns for name, encoder in encoders.items()}
    shapes = {name: encoder.shape for name, encoder in encoders.items()}
    is_a_column = any(PAST in frame for frame in (log.observations, log.proxies, log.covariates))
    past_encoder = None if is_a_column else (settings.encoders or {}).get(PAST)
    require(
        not (settings.bootstrap and design.in_pieces),
        "The bootstrap resamples episodes, and this log has too few. Set bootstrap=0.",
    )
    folds = []
    for repeat in range(settings.repeats):
        folds.append(design.folds(settings.folds, settings.seed + REPEAT_STRIDE * repeat))
    subgroups = Subgroups.of(design, settings.subgroups)

    # A user's own names may not suit a file.
    titles = {name: f"policy{number}." if len(policies) > 1 else "" for number, name in enumerate(policies)}

    studies = []
    for data, names in groups:
        data = replace(data, layout=data.layout.with_encoders(sources, shapes, FEATURES))
        require_memory(log, len(policies), settings, data.layout)
        study = replace(Study.of(data, settings), folds=folds, subgroups=subgroups, encoders=encoders, state=state)
        own_choices = {name: choices[name] for name in names}
        studies.append(replace(study, policies=own_choices, titles=titles, past_encoder=past_encoder))
    return studies


def completed(
    study: Study, fold_encoders: list[list[FoldEncoders]], choice: Choice | None = None
) -> tuple[Study, Choice]:
    """Adds the columns as numbers, the weights of the steps, and a target for each policy.

    The roles are chosen here, unless a `choice` was made on other episodes.
    """
    study = replace(study, fold_encoders=fold_encoders).with_columns()
    choice = choice or choose_roles(study)
    if choice.notes:
        study = under(study, choice.roles)
        require_memory(study.data.design.log, len(study.policies), study.settings, study.data.layout)
        study = study.with_columns()
    study = study.with_step_decay(step_decay_for(study))
    study = study.with_targets(study.policies)
    return replace(study, policies={}), choice  # the targets have replaced them, and they may be large


def needs_next_action(policy: Policy, horizon: int | None) -> bool:
    """A policy that reads the staff's choice has a value at O⁺ only where their next choice was logged."""
    return policy.reads_action and horizon != 1


def _choices_of(
    policies: Mapping[str, Policy], log: Episodes, settings: Settings
) -> tuple[Episodes, dict[str, Choices]]:
    """Each policy's probabilities on the log's rows. The log comes back with any action that only they take."""
    horizon, burn_in = settings.horizon, settings.burn_in
    needed = rows_needing_a_target(log, horizon, burn_in)
    log, matrices = target_matrices(policies, log, needed, burn_in, horizon)
    choices = {}
    for name, policy in policies.items():
        choices[name] = Choices.of(name, policy, matrices[name], log, needed, burn_in, horizon)
    return log, choices


def _transitions_of(
    policies: Mapping[str, Policy], design: Design, settings: Settings
) -> list[tuple[Transitions, list[str]]]:
    """Each set of transitions that is needed, with the names of the policies that share it."""
    names_by_needs = defaultdict(list)
    for name, policy in policies.items():
        reads_burn_in = policy.reads_burn_in or not policy.memory
        names_by_needs[needs_next_action(policy, settings.horizon), policy.memory, reads_burn_in].append(name)

    earlier_actions = 0 if settings.earlier_actions == "auto" else settings.earlier_actions
    groups = []
    for (with_next_actions, memory, reads_burn_in), names in names_by_needs.items():
        usable = design.with_next_actions() if with_next_actions else design
        data = Transitions.of(usable, settings.proxy, memory, reads_burn_in, earlier_actions=earlier_actions)
        groups.append((data, names))
    return groups
