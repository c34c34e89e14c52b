import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

import poml
from poml import envs
from poml.envs.confounding import Blur
from poml.envs.dqn import train_dqn
from poml.envs.pole import Q_NETWORKS, CartPole
from poml.envs.rollouts import monte_carlo
from poml.envs.simulator import Task
from poml.policies import Constant, Function, Lookup, Sigmoid, load_q_network

pytestmark = pytest.mark.filterwarnings("ignore:.*(Box observation space|different from the unwrapped)")


@pytest.mark.parametrize("name", [name for name in gym.registry if name.startswith("poml/")])
def test_gymnasiums_checker(name):
    env = gym.make(name).unwrapped
    check_env(env, skip_render_check=True)
    assert "state" in env.reset(seed=0)[1]


@pytest.mark.parametrize("name", ["CartPole-v1", "FrozenLake-v1"])
def test_any_environment_can_be_confounded(name):
    env = envs.Confounded(gym.make(name), noise=0.1, mask=[1])
    check_env(env, skip_render_check=True)
    seen, info = env.reset(seed=0)
    assert seen[1] == 0
    assert 0 < abs(seen[0] / info["state"][0] - 1) < 0.5


def test_a_gymnasium_log_keeps_cut_off_apart_from_terminated():
    log = envs.collect(envs.gymnasium_env("MountainCar-v0", mask=[1]), episodes=3, steps=500)
    assert np.bincount(log.episode).tolist() == [201] * 3
    assert not log.terminated.any()
    assert (log.action[log.step == 200] == -1).all()
    with pytest.raises(poml.PomlError, match="needs discrete actions"):
        envs.gymnasium_env("Pendulum-v1")


@pytest.mark.parametrize(
    ("env", "policy", "task", "expected"),
    [
        (envs.binary(), Constant(), {}, 5),
        (envs.noisy_obs(), Lookup([0, 0, 1]), {}, 32.466544),
        (envs.noisy_obs(), Lookup([0, 1, 0]), {}, 48.233507),
        (envs.noisy_obs(), Lookup([1, 1, 0]), {"gamma": 1, "horizon": 3, "burn_in": 1}, 2.86050),
        (envs.Process1d(), Sigmoid(1), {}, 12.498),
        (envs.Process1d(0.5), Sigmoid(-3), {}, 31.249),
        (envs.Process1d(1, "as_printed"), Sigmoid(-3, -1), {}, -24.550),
        (envs.ContinuousBandit(), Constant(1), {"horizon": 1}, 3),
        (envs.Stages(2), envs.Stages(2).own_target(), {"gamma": envs.Stages(2).gamma}, 24.975),
        (envs.Stages(6), Constant(), {"gamma": envs.Stages(6).gamma}, 14.041),
        (envs.Neglect(3), Constant(0), {"gamma": envs.Neglect(3).gamma}, 3.0616),
    ],
)
def test_true_values_match_the_reference_and_the_simulation(env, policy, task, expected):
    assert envs.true_value(env, policy, **task) == envs.Truth(pytest.approx(expected, rel=1e-4), 0)
    rolled = monte_carlo(env, policy, Task(**task), 1500)
    assert abs(rolled.value - expected) < 4 * rolled.se < 0.3 * abs(expected)


def test_rollouts_give_a_policy_its_memory():
    policy = Function(lambda view: (view["obs_0_lag1"] == 1).to_numpy(), frame=True, memory=1)
    rolled = monte_carlo(envs.time_varying(), policy, Task(1, 4, 1), 20_000)
    assert abs(rolled.value - envs.time_varying().exact_value(policy, Task(1, 4, 1))) < 4 * rolled.se < 0.2


def test_cartpole_has_gymnasiums_dynamics():
    reference, ours, rng = gym.make("CartPole-v1").unwrapped, CartPole(Blur(), None, jitter=0), np.random.default_rng(0)
    reference.reset(seed=0)
    state, ended = np.array([reference.state]), False
    while not ended:
        action = rng.integers(2)
        state, reward, fallen, _ = ours.advance(state, np.array([action]), 0, rng)
        ended = reference.step(action)[2]
        np.testing.assert_allclose(state[0], reference.state, atol=1e-12)
        assert fallen[0] == ended == (reward[0] == 0)


@pytest.mark.long
def test_the_shipped_networks_give_the_papers_conditions():
    log = envs.collect(envs.cartpole(mask=[0]), transitions=100_000)
    assert (log.action >= 0).sum() == 100_000
    assert 170 < len(log) / log.count < 250
    assert (log.observations["obs_0"] == 0).all()
    policies = (Function(load_q_network(Q_NETWORKS, "noise"), temperature=tau) for tau in (5, 11))
    best, worst = (envs.true_value(envs.cartpole(noise=0.1), policy, rollouts=800).value for policy in policies)
    assert 0.07 < 1 - worst / best < 0.14


def test_the_authors_networks_give_the_reference_value(shared_data):
    weights = shared_data / "cartpole_q_networks.npz"
    found = envs.true_value(
        envs.cartpole(mask=[0], weights=weights),
        Function(load_q_network(weights, "mask"), temperature=4),
        rollouts=3000,
    )
    assert abs(found.value - 40.74) < 4 * found.se < 2


@pytest.mark.long
def test_the_dqn_learns():
    w = train_dqn(Blur(), 2000, 0)
    greedy = Function(lambda o: (torch.tensor(o).float() @ w["w1"] + w["b1"]).relu() @ w["w2"] + w["b2"], temperature=0)
    learned, random = (envs.true_value(envs.cartpole(), policy, rollouts=200).value for policy in (greedy, Constant()))
    assert learned > 1.5 * random


def test_wrong_arrays_are_named():
    with pytest.raises(poml.PomlError, match="`emission` must be probabilities"):
        envs.Tabular([1, 0], np.ones((2, 2, 2)) / 2, np.zeros((2, 2)), np.ones((2, 2)), np.eye(2))


@pytest.mark.parametrize(
    ("simulator", "task", "expected"),
    [
        (envs.Clinic(), {"gamma": 0.9}, 15.41),
        (envs.Tangle(4), {"gamma": 0.9}, 18.28),
        (envs.MiaoQiZhang(3), {"gamma": 1, "horizon": 3}, 1.833),
    ],
)
def test_the_suites_problems_have_the_values_of_their_definitions(simulator, task, expected):
    """The expected values come from separate code for each process."""
    found = envs.true_value(simulator, simulator.own_target(), **task, rollouts=10_000)
    assert abs(found.value - expected) < 3.5 * found.se < 0.02 * expected


def test_cuis_effect_is_2_and_useless_columns_leave_the_others_alone():
    plain, wide = (envs.collect(envs.Cui(useless), episodes=50).to_frame() for useless in (0, 3))
    assert wide[list(plain)].equals(plain)
    treat, leave = (envs.true_value(envs.Cui(), Constant(action), horizon=1, rollouts=50).value for action in (1, 0))
    assert treat - leave == pytest.approx(2)


class Shifted(gym.Env):
    observation_space, action_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), float(action), True, False, {}


def test_actions_that_do_not_start_at_0_keep_their_numbers():
    gym.register("Shifted-v0", Shifted)
    simulator = envs.gymnasium_env("Shifted-v0")
    assert envs.true_value(simulator, Constant(-1), rollouts=2).value == -1
    table = envs.collect(simulator, episodes=9, steps=1).to_frame()
    assert table["action"].astype(float).equals(table["reward"])


@pytest.mark.parametrize(("number", "expected"), [(1, 18.974), (3, 9.448)], ids=["plain", "rings"])
def test_a_target_on_the_readings_of_stages_earns_what_the_chain_of_its_mean_probabilities_does(number, expected):
    process = envs.Stages(number)
    truth = envs.true_value(process, process.own_target(), gamma=process.gamma, rollouts=4000)
    assert abs(truth.value - expected) < 3 * truth.se < 0.5
