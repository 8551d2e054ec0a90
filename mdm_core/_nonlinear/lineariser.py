"""An extended Kalman filter's steps as the samples of a time-varying linear model.

The linear model's state is the filter's error e, the true state less the estimate x̂:

    predict   e ← F (e − c) + E w       c is what the updates have added to x̂ since the last sample
    measure   z − h(x̂) = H e + v

So the readings are the innovations, and −F c is a known input. This is the filter's own
linearisation with the origin moved to x̂, where angles do not wrap and large offsets cancel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._results import Estimate

_WRAP = 100  # how many times the rise on one side must be that on the other to be a jump
_TOLERANCE = 3.0  # the factor by which a filter's variance may lie outside the interval


class Lineariser:
    """Is told what a filter does, in order, and gives plain samples for `spec()`."""

    def __init__(self, states: int, noises: int, channels: int) -> None:
        self._states, self._noises, self._channels = states, noises, channels
        self._correction = np.zeros(states)
        self._samples: list[dict[str, Floats]] = []
        self._awaits_reading = False

    def spec(self) -> dict[str, Any]:
        """Return a spec with diagonal Q and R. Its F, E and H give only the shapes."""
        n = self._states
        shapes = {"F": (n, n), "G": (n, n), "E": (n, self._noises), "H": (self._channels, n)}
        return {"model": {name: np.eye(*shape).tolist() for name, shape in shapes.items()}}

    def predict(self, F: Floats, E: Floats) -> None:
        """Note a prediction, with its Jacobians in the state and in the process noise."""
        z, H = np.full(self._channels, np.nan), np.zeros((self._channels, self._states))
        self._samples.append({"z": z, "u": -F @ self._correction, "F": F, "E": E, "H": H})
        self._correction, self._awaits_reading = np.zeros(self._states), True

    def measure(self, channels: Any, innovation: Floats, H: Floats) -> None:
        """Note some channels' z − h(x̂), and the Jacobian of h at that x̂.

        x̂ is the state before these readings correct it. After, H would depend on their noise.
        """
        if not self._awaits_reading:
            self.predict(np.eye(self._states), np.zeros((self._states, self._noises)))
        sample, self._awaits_reading = self._samples[-1], False
        sample["z"][channels], sample["H"][channels] = innovation + H @ self._correction, H

    def correct(self, shift: Floats) -> None:
        """Note that `shift` was added to x̂."""
        self._correction = self._correction + shift

    def take(self) -> list[dict[str, Floats]]:
        """Return the samples since the last call, each as a row of `z`, `u`, `F`, `E` and `H`."""
        samples, self._samples, self._awaits_reading = self._samples, [], False
        return samples

    def variances(
        self, estimate: Estimate, present: Floats, last: Estimate | None = None
    ) -> Floats:
        """Return the diagonals of Q and R for the filter, with `present` where none is known.

        As in `estimate.filter`, none is under half its standard error. That field itself will
        not do: it is shaped by the spec's E, and is null while any sensor has been silent.

        Args:
            last: the estimate of the round before, while the filter is still being tuned.
        """
        found = np.array([max(p.value or 0, (p.std_error or 0) / 2) for p in estimate.parameters])
        if last:
            found[: self._noises] *= overshoot(estimate, last)[: self._noises]
        return np.where(found > 0, found, present)

    @staticmethod
    def tolerated(estimate: Estimate, variances: Floats, factors: Any = 1) -> tuple[Floats, Floats]:
        """Return the least and the greatest variances of a filter that linearises well enough.

        Args:
            variances: those that the estimate gives the filter.
            factors: by which thinning makes those larger than the parameters.
        """
        low, high = np.array([p.interval or (0, np.inf) for p in estimate.parameters]).T * factors
        return np.minimum(low, variances) / _TOLERANCE, np.maximum(high, variances) * _TOLERANCE

    @staticmethod
    def jacobian(function: Callable[[Floats], Any], x: Floats, variances: Floats) -> Floats:
        """Differentiate by central differences, over a small part of x's standard deviations."""
        return differentiate(lambda near: np.array(function(near), np.float64), x, variances)[1]


def overshoot(estimate: Estimate, last: Estimate) -> Floats:
    """Return a factor under 1 for each parameter that is still falling, to be applied to Q's.

    With Q far too large a filter follows the noise, and the next fit is too large again. With Q
    too small the next fit is nearly right.
    """
    factors = np.ones(len(estimate.parameters))
    for i, (new, old) in enumerate(zip(estimate.parameters, last.parameters, strict=True)):
        if old.value and old.interval and new.interval and new.interval[1] < old.interval[0]:
            factors[i] = max((max(new.value or 0, (new.std_error or 0) / 2) / old.value) ** 2, 0.03)
    return factors


def differentiate(
    function: Callable[[Floats], Floats], x: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """Return the function's value and its Jacobian.

    A step in proportion to x would not do: at map coordinates it would pass a landmark.
    """
    size = np.abs(x)
    spread = np.minimum(np.sqrt(np.abs(variances)), np.maximum(size, 1.0))
    steps = np.maximum(1e-2 * np.where(spread > 0, spread, 1e-4), 1e-11 * size)
    steps = (x + steps) - x  # as the floats have them
    n, offsets = len(x), np.diag(steps)
    points = x + np.concatenate([np.zeros((1, n)), offsets, -offsets])
    values = np.array([function(point) for point in points]).reshape(len(points), -1)
    ahead, behind = values[1 : n + 1] - values[0], values[0] - values[n + 1 :]
    # Where an angle wraps on one side, the other side has the slope.
    ahead = np.where(np.abs(ahead) > _WRAP * np.abs(behind), behind, ahead)
    behind = np.where(np.abs(behind) > _WRAP * np.abs(ahead), ahead, behind)
    return values[0], (ahead + behind).T / (2 * steps)
