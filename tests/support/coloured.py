"""Records with coloured noise, and the Whittle bound on what any estimator can learn from them.

Nothing here uses the product's formulas.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import butter, lfilter

ORDERS = {"static": 0, "level": 1, "constant_velocity": 2, "constant_acceleration": 3}


def gauss_markov(rng, n, variance, time):
    """`time` is in samples."""
    pole = np.exp(-1 / time)
    drive = rng.normal(size=n) * np.sqrt(variance * (1 - pole**2))
    drive[0] = rng.normal() * np.sqrt(variance)
    return lfilter([1], [1, -pole], drive)


def flicker(rng, n, level):
    """Means over each sample of noise with the two-sided spectrum level / (2π |f|)."""
    f = np.fft.rfftfreq(2 * n)[1:]
    spectrum = sum(level * np.sinc(f + k) ** 2 / (2 * np.pi * np.abs(f + k)) for k in range(-2, 3))
    white = np.fft.rfft(rng.normal(size=2 * n))
    return np.fft.irfft(white * np.sqrt(np.append(0.0, spectrum)))[:n]


def motion(rng, intervals, q, order):
    """White noise of intensity q, integrated `order` times and sampled exactly."""
    factorial, powers = np.array([1, 1, 2])[:order], np.arange(order)
    unit = 1 / (np.outer(factorial, factorial) * (np.add.outer(powers, powers) + 1))
    kicks = rng.normal(size=(len(intervals), order)) @ np.linalg.cholesky(unit).T
    kicks *= np.sqrt(q) * intervals[:, None] ** (powers + 0.5)
    states = []  # the driven one first
    for i in range(order):
        carried = [np.append(0, states[i - k][:-1]) * intervals**k / k for k in range(1, i + 1)]
        states.append(np.cumsum(kicks[:, i] + sum(carried)))
    return states[-1]


class Sensor(NamedTuple):
    """A channel whose noise is known."""

    preset: str
    truth: dict[str, float]  # by parameter, in seconds
    samples: int
    dt: float = 1.0
    cutoff: float | None = None  # of a second-order Butterworth filter on the white noise, in Hz

    @property
    def terms(self):
        named = [t for t in ("correlated", "flicker", "quantization") if t in self.truth]
        return named + ["low_pass"] * bool(self.cutoff) + ["drift"] * ("drift" in self.truth)

    def spec(self, **fields):
        return {"model": {"preset": self.preset, "dt": self.dt}, **fields}

    def record(self, seed):
        rng, n, truth = np.random.default_rng(seed), self.samples, self.truth
        z = rng.normal(size=n) * np.sqrt(truth["r"])
        if self.cutoff:
            z = lfilter(*butter(2, self.cutoff, fs=1 / self.dt), z)
        if truth.get("q"):
            z += motion(rng, np.full(n, self.dt), truth["q"], ORDERS[self.preset])
        if "correlated" in truth:
            z += gauss_markov(rng, n, truth["correlated"], truth["correlation_time"] / self.dt)
        if "flicker" in truth:
            z += flicker(rng, n, truth["flicker"])
        if "quantization" in truth:
            z += np.diff(rng.normal(size=n + 1)) * np.sqrt(truth["quantization"])
        if "drift" in truth:
            order = max(ORDERS[self.preset], 1)
            z += truth["drift"] * (np.arange(n) * self.dt) ** order / [1, 2, 6][order - 1]
        return z

    def bound(self):
        """The least variance of each unbiased estimate, for a level or a tracker."""
        order = ORDERS[self.preset]
        angle = np.pi * np.arange(order, self.samples) / self.samples
        difference = 2 - 2 * np.cos(angle)
        process = self.dt / difference
        if order == 2:
            process = self.dt**3 * (2 + np.cos(angle)) / 3 / difference**2

        def log_spectrum(values):
            spectrum = values["r"] + values["q"] * process
            if "correlated" in values:
                pole = np.exp(-self.dt / values["correlation_time"])
                gain = (1 - pole**2) / ((1 - pole) ** 2 + pole * difference)
                spectrum += values["correlated"] * gain
            return np.log(spectrum)

        slopes = np.array(
            [
                log_spectrum(self.truth | {name: value * (1 + 1e-6)}) - log_spectrum(self.truth)
                for name, value in self.truth.items()
            ]
        )
        relative = np.linalg.inv(slopes @ slopes.T / 2e-12).diagonal()
        return dict(zip(self.truth, relative * np.square(list(self.truth.values())), strict=True))


_SLOW = {"q": 1e-6, "r": 1.0, "correlated": 0.04, "correlation_time": 150.0}
_WANDERING = {"q": 0.01, "r": 1.0, "correlated": 4.0, "correlation_time": 1.0}
SENSORS = {
    "level": Sensor("level", {"q": 1e-6, "r": 1.0}, 100_000),
    "tracker": Sensor("constant_velocity", {"q": 1.0, "r": 9.0}, 5_000, 0.1),
    "level, correlated": Sensor("level", _SLOW, 100_000),
    "tracker, correlated": Sensor("constant_velocity", _WANDERING, 20_000, 0.1),
    "level, flicker": Sensor("level", {"q": 0.0, "r": 1.0, "flicker": 0.01}, 100_000),
    "level, ramp": Sensor("level", {"q": 1e-6, "r": 1.0, "drift": 3e-5}, 100_000),
    "gyro, low-pass": Sensor("level", {"q": 4e-10, "r": 8e-6}, 100_000, 0.005, cutoff=42.0),
    "level, quantization": Sensor("level", {"q": 1e-4, "r": 1.0, "quantization": 1.0}, 20_000),
    "manoeuvres": Sensor("constant_acceleration", {"q": 0.1, "r": 1.0}, 5_000, 0.1),
}
