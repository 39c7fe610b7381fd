"""A rig of your own: a size and three methods, NumPy only. A small simulation stands in for the hardware."""

import numpy as np


class Dish:
    """The stand-in: excitatory neurons, driven in picoamperes and read in hertz."""

    def __init__(self, n_neurons: int) -> None:
        self._weights = np.random.default_rng(0).uniform(0, 0.015, (n_neurons, n_neurons))

    def pulse(self, picoamperes: np.ndarray, hertz_before: np.ndarray | float = 0.0) -> np.ndarray:
        rates = np.zeros_like(picoamperes) + hertz_before / 200
        for _ in range(60):
            drive = np.logaddexp(0, 250 * (rates @ self._weights.T + picoamperes / 500)) / 250
            rates = drive / (1 + drive)
        return 200 * rates

    def hold(self, picoamperes: np.ndarray) -> np.ndarray:
        hertz = self.pulse(picoamperes)
        post, pre, weights = hertz[:, None] / 200, hertz / 200, self._weights
        homeostasis = 0.8 * weights * (post**2 - 0.16**2) + 1.25 * np.maximum(weights / 0.1 - 1, 0) ** 2
        self._weights = np.maximum(weights + 0.075 * ((post - 0.2) * pre - homeostasis), 0)
        return hertz


class Rig:
    """Converts between the hardware's units and stimtrain's, in which the maximal rate is 1."""

    def __init__(self, n_neurons: int, max_hertz: float = 200.0, unit_picoamperes: float = 500.0) -> None:
        self.n_neurons = n_neurons
        self._max_hertz, self._unit_picoamperes = max_hertz, unit_picoamperes
        self._dish = Dish(n_neurons)

    def probe(self, stimulation: np.ndarray) -> np.ndarray:
        """[probes, N] to [probes, N]: each from rest, and too brief for plasticity."""
        return self._dish.pulse(stimulation * self._unit_picoamperes) / self._max_hertz

    def stimulate(self, stimulation: np.ndarray) -> np.ndarray:
        """[N] to [N]: held for one cycle."""
        return self._dish.hold(stimulation * self._unit_picoamperes) / self._max_hertz

    def sequence(self, stimulation: np.ndarray) -> np.ndarray:
        """[rows, N] to [rows, N]: probes with no rest between them. Only a task in time needs it."""
        hertz = [np.zeros(self.n_neurons)]
        for row in stimulation:
            hertz.append(self._dish.pulse(row * self._unit_picoamperes, hertz[-1]))
        return np.array(hertz[1:]) / self._max_hertz


if __name__ == "__main__":
    import stimtrain

    task = stimtrain.Structure(0.04 * np.kron(np.eye(2), np.ones((2, 2))))  # two assemblies of two neurons
    result = stimtrain.train(task, Rig(n_neurons=4))
    print(f"learned: {result.success}, after {result.cycles} cycles")
