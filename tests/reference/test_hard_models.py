"""Valid models that strain the arithmetic. Each must give the truth, and raise no false alarm."""

import numpy as np
import pytest

from mdm_core import Estimator, fit
from mdm_core.examples import Example, Stretch, simulate

SAMPLES = 3000
TRACKER = {"F": [[1, 0.1], [0, 1]], "H": np.eye(2), "q": [0.01, 0.1], "r": [1, 0.5]}
PAIR = {"F": [[1]], "H": [[1], [1]]}
FIRST_STATE = {"E": [[1], [0]], "q": [1], "r": [1]}
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
INDEX = np.arange(SAMPLES)[:, None]

MODELS = {
    "states in units 1e18 apart": TRACKER | {"coordinates": np.diag([1e-9, 1e9])},
    "states in skewed coordinates": TRACKER | {"coordinates": TURN * [1, 1e4] @ TURN},
    "channels in units 1e18 apart": TRACKER | {"units": [1e9, 1e-9]},
    "readings 1e10 times their noise": TRACKER | {"offset": [1e10, 0]},
    "one channel in every 50th sample": TRACKER | {"seen": INDEX % [50, 1] == 0},
    "channels that alternate": TRACKER | {"seen": INDEX % 2 == [0, 1]},
    "no reading in the first 600 samples": TRACKER | {"seen": np.greater_equal(INDEX, [600, 600])},
    "an exact channel": TRACKER | {"r": [0, 0.5]},
    "a poor channel that joins late": PAIR
    | {"q": [1], "r": [1e10, 1], "seen": np.greater_equal(INDEX, [1000, 0])},
    "precise sensors on a wild state": PAIR | {"q": [1e8], "r": [0.01, 0.01]},
    "two modes that are all but equal": FIRST_STATE | {"F": np.diag([1, 1 - 1e-6]), "H": [[1, 1]]},
    "a mode that dies at once": FIRST_STATE
    | {"F": np.diag([1, 1e-8]), "H": [[1, 1]], "coordinates": TURN},
    "an unstable mode that nothing sees": FIRST_STATE
    | {"F": np.diag([0.9, 1.2]), "H": [[1, 0]], "coordinates": TURN},
    "an unstable mode in view": {"F": [[1.005]], "H": [[1]], "q": [1], "r": [1]},
}


def build(F, H, q, r, E=None, coordinates=None, units=None, offset=0, seen=True):
    """Simulate in plain coordinates; return the spec in strange ones, readings and the truth."""
    F, H = np.array(F, float), np.array(H, float)
    E, turn = (np.eye(len(F)) if each is None else np.array(each) for each in (E, coordinates))
    units, truth = np.ones(len(H)) if units is None else np.array(units), np.array([*q, *r], float)
    each = np.eye(len(truth))[:, :, None] * np.eye(len(truth))
    Q, R = E @ each[:, : len(q), : len(q)] @ E.T, each[:, len(q) :, len(q) :]
    example = Example("", {}, truth, Q, R, lambda _: Stretch(F, H, 0.0, {}), SAMPLES, start=0.0)
    z = np.where(seen, (simulate(example, 0)["z"] + offset) * units, np.nan)
    back, D = np.linalg.inv(turn), np.diag(units)
    return {"model": {"F": turn @ F @ back, "H": D @ H @ back, "E": turn @ E, "D": D}}, z, truth


@pytest.mark.parametrize("name", MODELS)
def test_a_hard_model_gives_the_truth_without_an_alarm(name):
    spec, z, truth = build(**MODELS[name])
    estimator = Estimator(spec)
    estimator.update(z)

    for estimate in (estimator.estimate(), fit(spec, z)):
        assert estimate.status == "ready"
        assert np.all(np.abs(estimate.alpha - truth) <= 4 * np.sqrt(np.diag(estimate.covariance)))
        assert {notice.code for notice in estimate.warnings} <= {"at_boundary"}


@pytest.mark.parametrize("method", ["ordinary", "weighted"])
def test_a_window_that_the_data_make_too_short_is_called_so(method):
    spec, z, _ = build(**MODELS["channels that alternate"])
    estimate = fit(spec | {"method": method}, z)
    assert "window_too_short" in {notice.code for notice in estimate.warnings}
