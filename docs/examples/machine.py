import gymnasium as gym
import numpy as np


class Machine(gym.Env):
    """Wear is hidden, and a sensor shows it with noise. Action 1 services the machine."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.wear = self.np_random.normal()
        return self.sense(), {"state": self.wear}

    def step(self, action):
        reward = self.np_random.normal(-self.wear - 0.3 * action, 0.5)
        self.wear = self.np_random.normal(0.7 * self.wear + 0.3 - 0.6 * action, 0.6)
        return self.sense(), reward, False, False, {"state": self.wear}

    def sense(self):
        return self.np_random.normal([self.wear], 0.7)


def staff(state, strength):
    """They see the wear itself. The more they go by it, the more confounded the log is."""
    service = 1 / (1 + np.exp(-strength * state[:, 0]))
    return np.column_stack([1 - service, service])


gym.register("Machine-v0", Machine)
