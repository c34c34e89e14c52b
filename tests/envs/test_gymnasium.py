"""Other people's environments and data sets, within what Gymnasium's interface allows."""

import gymnasium as gym
import numpy as np
import pytest

import poml
from poml import envs
from poml.envs.rollouts import simulate
from poml.policies import Constant

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Tape(gym.Env):
    """Pays 1 a step, and breaks after `length` of them."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def __init__(self, length=10_000, truncates=True, state=float, seeded=None, space=None, render_mode=None):
        self.length, self.truncates, self.state, self.seeded = length, truncates, state, seeded
        self.render_mode = render_mode
        if space is not None:
            self.observation_space = space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        if self.seeded:
            self.seeded(seed)
        return self.observation_space.sample(), {"state": self.state(0)}

    def step(self, action):
        self.t += 1
        if self.t > self.length:
            raise IndexError("the tape has run out")
        truncated = self.truncates and self.t == self.length
        return np.zeros(1, np.float32), 1.0, False, truncated, {"state": self.state(self.t)}


gym.register("Tape-v0", Tape)


def tape(**arguments):
    return envs.gymnasium_env("Tape-v0", **arguments)


def value(simulator, **task):
    return envs.true_value(simulator, Constant(0), rollouts=2, **task).value


def test_a_nested_state_is_flattened_by_sorted_keys():
    simulator = tape(state=lambda t: {"b": (np.full((1, 2), t), True), "a": -t})
    assert simulate(simulator, 1, 2)["state"].tolist() == [[0, 0, 0, 1], [-1, 1, 1, 1], [-2, 2, 2, 1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": lambda t: {"mood": "low"}}, "Give numbers"),
        ({"state": lambda t: [0] * t}, "one size"),
        ({"space": gym.spaces.Sequence(Tape.action_space)}, "no fixed size"),
        ({"pixels": 8}, "draws no frames"),
    ],
)
def test_what_has_no_columns_is_refused(arguments, message):
    with pytest.raises(poml.PomlError, match=message):
        envs.collect(tape(**arguments), episodes=2, steps=2)


@pytest.mark.parametrize("limit", [None, 4, 9])
def test_a_rollout_stops_at_the_environments_own_truncation(limit):
    simulator = tape(length=4, max_episode_steps=limit)
    assert value(simulator, gamma=1, horizon=4) == 4
    assert value(simulator, gamma=0.1) == pytest.approx(1.111)
    with pytest.raises(poml.PomlError, match="after 4 steps"):
        value(simulator, gamma=0.9)


def test_a_time_limit_cuts_the_log_and_not_the_true_value():
    assert value(tape(max_episode_steps=3), gamma=0.5) == pytest.approx(2, abs=1e-4)
    with pytest.raises(poml.PomlError, match="beyond its time limit"):
        value(tape(length=3, truncates=False, max_episode_steps=3), gamma=0.5)


def test_seeds_are_narrowed_only_for_a_generator_that_needs_it():
    wide, narrow = [], []
    simulate(tape(seeded=wide.append), 3, 1)
    simulate(tape(seeded=lambda seed: np.random.RandomState(seed) and narrow.append(seed)), 3, 1)
    assert wide[1:] == np.random.default_rng([0, 1]).integers(2**62, size=3).tolist()
    assert narrow == [seed % 2**31 for seed in wide]


def test_minari_spaces_with_two_axes_give_a_column_for_each_cell(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    rng = np.random.default_rng(0)
    boards, moves = rng.integers(3, size=(21, 8, 8)), rng.integers(2, size=(20, 2, 2))
    moves[:, 1] = moves[:, 0]
    ends = {"terminations": [False] * 19 + [True], "truncations": [False] * 20}
    episode = minari.data_collector.EpisodeBuffer(
        observations={"board": boards}, actions=moves, rewards=list(rng.random(20)), **ends
    )
    dataset = minari.create_dataset_from_buffers(
        "made/board-v0",
        [episode],
        observation_space=gym.spaces.Dict(board=gym.spaces.MultiDiscrete(np.full((8, 8), 3))),
        action_space=gym.spaces.MultiDiscrete(np.full((2, 2), 2)),
    )
    log = poml.read_minari(dataset)
    assert (log.observations.dtypes == "category").all()
    assert (log.observations.astype(int).to_numpy()[:20] == boards.reshape(21, 64)[:20]).all()
    assert len(log.actions) == 4


class Counter(gym.Env):
    """The reward at step t is t + 1."""

    observation_space, action_space = gym.spaces.Box(0, np.inf, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        return np.full(1, self.steps, np.float32), float(self.steps), False, False, {}


def test_a_true_value_does_not_run_across_an_automatic_reset(monkeypatch):
    wrappers = (gym.wrappers.Autoreset.wrapper_spec(),)
    spec = gym.envs.registration.EnvSpec("Counter-v0", Counter, max_episode_steps=5, additional_wrappers=wrappers)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    truth = envs.true_value(envs.gymnasium_env(spec.id), Constant(0), gamma=0.5, rollouts=2)
    assert truth.value == pytest.approx(4, rel=1e-3)
