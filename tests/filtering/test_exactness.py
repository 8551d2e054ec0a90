"""`run_filter` against statsmodels, and against the dense solution of the whole record."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.statespace.mlemodel import MLEModel

from mdm_core import MdmError, fit, run_filter
from mdm_core._filtering.subsystem import Subsystem

CV = {"model": {"preset": "constant_velocity"}}
CV_F, CV_Q = np.array([[1.0, 1], [0, 1]]), np.array([[1 / 3, 1 / 2], [1 / 2, 1]])


def simulate(rng, F, H, Q, R, count):
    x = np.zeros((count, len(F)))
    w = rng.multivariate_normal(np.zeros(len(F)), Q, count)
    for k in range(1, count):
        x[k] = F @ x[k - 1] + w[k]
    return x @ H.T + rng.multivariate_normal(np.zeros(len(H)), R, count)


def dense(z, F, H, Q, R, drive=0.0, G=None, cross=None):
    """Generalised least squares for the first state and the unknown inputs, then kriging.

    Each matrix is one for all samples or one for each. `cross` is Cov(w into k + 1, v of k).
    Returns the smoothed states and their standard deviations, infinite where they are free.
    """
    (count, m), n = z.shape, np.shape(F)[-1]
    F, H, Q, R = (np.broadcast_to(M, (count, *np.shape(M)[-2:])) for M in (F, H, Q, R))
    drive, G = np.broadcast_to(drive, (count, n)), np.zeros((n, 0)) if G is None else G
    carry = np.eye(count * n).reshape(count, n, count * n)
    for k in range(1, count):
        carry[k] += F[k] @ carry[k - 1]
    carry = carry.reshape(count * n, -1)
    noise, Hs = np.zeros((count * (n + m),) * 2), np.zeros((count * m, count * n))
    for k in range(count):
        w, v = slice(k * n, k * n + n), slice(count * n + k * m, count * n + k * m + m)
        noise[w, w], noise[v, v], Hs[k * m : k * m + m, w] = Q[k], R[k], H[k]
        if cross is not None and k + 1 < count:
            noise[w.stop : w.stop + n, v], noise[v, w.stop : w.stop + n] = cross, cross.T
    read = ~np.isnan(z.ravel())
    to_x = np.c_[carry, np.zeros((count * n, count * m))]
    to_z = np.c_[Hs @ carry, np.eye(count * m)][read]
    free = carry @ np.c_[np.eye(count * n, n), np.kron(np.eye(count), G)]
    known, X = carry @ drive.ravel(), (Hs @ free)[read]
    y, weight = (z.ravel() - Hs @ known)[read], np.linalg.inv(to_z @ noise @ to_z.T)
    gain, information = to_x @ noise @ to_z.T @ weight, X.T @ weight @ X
    spread, left = np.linalg.pinv(information, 1e-11, hermitian=True), free - gain @ X
    mean = known + gain @ y + left @ spread @ X.T @ weight @ y
    variance = np.diag(to_x @ noise @ (to_x - gain @ to_z).T + left @ spread @ left.T).copy()
    variance[np.abs(free - free @ spread @ information).max(axis=1) > 1e-5] = np.inf
    return mean.reshape(count, n), np.sqrt(variance).reshape(count, n)


def assert_smoothed(result, mean, std):
    assert_allclose(result.smoothed_std, std, rtol=1e-5)
    assert_allclose(result.smoothed[std < np.inf], mean[std < np.inf], rtol=1e-6, atol=1e-6)


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(Subsystem, "chunk_rows", 7)


@pytest.mark.parametrize("wrong_by", [1, 30], ids=["right", "too small"])
def test_a_clean_record_gives_statsmodels_filter_and_smoother(wrong_by):
    rng, H, R = np.random.default_rng(1), np.eye(1, 2), np.array([[4.0]])
    z = simulate(rng, CV_F, H, wrong_by * 0.1 * CV_Q, wrong_by * R, 2000)
    z[rng.choice(np.arange(5, 2000), 100)] = np.nan
    peer = MLEModel(z, k_states=2, initialization="diffuse")
    peer["design"], peer["transition"], peer["selection"] = H, CV_F, np.eye(2)
    peer["state_cov"], peer["obs_cov"], peer.ssm.tolerance = 0.1 * CV_Q, R, 0
    expected = peer.ssm.smooth()

    result = run_filter(CV, z, Q=0.1 * CV_Q, R=R)

    assert not (result.rejected | result.jumps).any()
    assert_allclose(result.filtered[1:], expected.filtered_state.T[1:], atol=1e-8)
    assert_allclose(result.smoothed, expected.smoothed_state.T, atol=1e-8)
    assert_allclose(result.filtered_std[1:] ** 2, expected.filtered_state_cov.diagonal()[1:])
    assert_allclose(result.smoothed_std**2, expected.smoothed_state_cov.diagonal())
    assert_allclose(result.predicted[2:], expected.forecasts.T[2:], atol=1e-8)
    assert result.filtered_std[0].tolist() == [2, np.inf]


@pytest.mark.parametrize("unknown_input", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_varying_matrices_missing_channels_and_inputs(seed, unknown_input, short_chunks):
    rng, count = np.random.default_rng(seed), 30
    F = 0.8 * np.eye(3) + 0.2 * rng.normal(size=(count, 3, 3))
    H, G, root = rng.normal(size=(count, 2, 3)), rng.normal(size=(3, 1)), rng.normal(size=(3, 2))
    Q, R = root @ root.T, np.array([[1.0, 0.6], [0.6, 2.0]])
    z, u, sigma = rng.normal(size=(count, 2)), rng.normal(size=count), rng.uniform(1, 2, (count, 2))
    z[rng.random(z.shape) < 0.15] = np.nan
    model = {"F": np.eye(3), "H": H[0], "G": G, "input": "unknown" if unknown_input else "known"}
    inputs = {} if unknown_input else {"u": u}

    result = run_filter(
        {"model": model, "outliers": "keep"}, z, Q=Q, R=R, F=F, H=H, sigma=sigma, **inputs
    )

    effect = {"G": G} if unknown_input else {"drive": u[:, None] * G.T}
    assert_smoothed(result, *dense(z, F, H, Q, R * sigma[:, None] * sigma[..., None], **effect))


def test_unobservable_states_are_unknown_and_their_differences_exact():
    F, H = np.kron(np.eye(3), CV_F), np.kron([[1.0, -1, 0], [1, 0, -1]], [1, 0])
    Q, R = np.kron(np.diag([1.0, 2, 3]), CV_Q), np.eye(2)
    z = simulate(np.random.default_rng(2), F, H, Q, R, 20_000)
    T = np.kron([[1.0, -1, 0], [1, 0, -1]], np.eye(2))
    pairs = {"model": {"preset": "constant_velocity", "axes": 2}}

    result = run_filter({"model": {"preset": "clock_ensemble"}}, z, Q=Q, R=R)

    differences = run_filter(pairs, z, Q=T @ Q @ T.T, R=R)
    assert np.isinf(result.smoothed_std).all()
    assert_allclose(result.smoothed @ T.T, differences.smoothed, atol=1e-5)
    assert_allclose(result.smoothed_signal_std, differences.smoothed_std[:, ::2], rtol=1e-6)


def test_a_state_that_no_channel_reads_is_unknown():
    z = np.random.default_rng(3).normal(size=(20, 2))
    F, H = np.diag([1.0, 0.9]), np.array([[1.0, 0], [0, 0]])

    result = run_filter({"model": {"F": F, "H": H}}, z, Q=np.eye(2), R=np.eye(2))

    assert_smoothed(result, *dense(z, F, H, np.eye(2), np.eye(2)))


def test_shuffled_and_repeated_rows_keep_their_places(short_chunks):
    rng, count = np.random.default_rng(4), 40
    t, z = np.cumsum(rng.choice([1, 1, 1, 1, 1, 1, 3], count)), rng.normal(size=(count, 1))
    dt = np.diff(t, prepend=0)[:, None, None]
    F, Q = np.eye(2) + dt * np.eye(2, k=1), CV_Q * dt ** np.array([[3, 2], [2, 1]])
    rows = rng.permutation([*range(count), 3, 17])

    result = run_filter(CV, z[rows], t=t[rows], Q=CV_Q, R=1)

    mean, std = dense(z, F, np.eye(1, 2), Q, np.eye(1))
    assert_smoothed(result, mean[rows], std[rows])


def test_a_q_of_another_shape_than_the_presets_is_used_as_it_is():
    z, Q = np.random.default_rng(5).normal(size=(30, 1)), np.diag([0.5, 0.01])

    result = run_filter(CV, z, Q=Q, R=1)

    assert_smoothed(result, *dense(z, CV_F, np.eye(1, 2), Q, np.eye(1)))


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1.0), (0.0, 1e-12), (0.0, 1e20)])
def test_origin_and_unit_change_nothing(offset, unit):
    z = simulate(np.random.default_rng(6), CV_F, np.eye(1, 2), CV_Q, np.eye(1), 200)
    plain = run_filter(CV, z, Q=CV_Q, R=1)

    result = run_filter(CV, offset + unit * z, Q=unit**2 * CV_Q, R=unit**2)

    assert_allclose((result.smoothed - [offset, 0]) / unit, plain.smoothed, atol=1e-5)
    assert_allclose(result.smoothed_std / unit, plain.smoothed_std)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"Q": 1, "R": 1}, "Q: it is 1×1, and must be 2×2.*position, velocity"),
        ({"Q": CV_Q, "R": -1}, "R: this is no covariance"),
        ({"Q": [[1, 2], [2, 1]], "R": 1}, "Q: this is no covariance"),
        ({"Q": CV_Q, "R": np.nan}, "R"),
        ({}, "too few to fit.*Give Q and R"),
    ],
)
def test_what_cannot_be_run_is_refused_with_the_remedy(given, message):
    with pytest.raises(MdmError, match=message):
        run_filter(CV, [1.0, 2.0, 3.0], **given)


@pytest.mark.parametrize("Q", [CV_Q, np.diag([0.5, 0.01])], ids=["the preset's", "another"])
def test_interleaved_tracks_are_filtered_apart_each_at_its_scale(Q, short_chunks):
    rng = np.random.default_rng(7)
    z, scale = rng.normal(size=(36, 1)) + np.tile([[0], [500], [-90]], (12, 1)), 1 + rng.random(36)
    track, t = np.tile(["a", "b", "c"], 12), np.repeat(np.arange(12), 3)

    result = run_filter(CV, z, t=t, track=track, scale=scale, Q=Q, R=1)

    for label in "abc":
        own = track == label
        square = scale[own, None, None] ** 2
        mean, std = dense(z[own], CV_F, np.eye(1, 2), square * Q, square)
        assert_allclose(result.smoothed[own], mean, atol=1e-6)
        assert_allclose(result.smoothed_std[own], std)


def test_a_fitted_cross_covariance_is_used(short_chunks):
    rng, F, H = np.random.default_rng(8), np.array([[0.9]]), np.array([[1.0], [0.5]])
    w, *v = rng.multivariate_normal(np.zeros(3), [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 2]], 3000).T
    z = lfilter([0, 1], [1, -0.9], w)[:, None] @ H.T + np.transpose(v)
    noise = [{"Q": [[1]]}, {"R": np.diag([1, 0])}, {"R": np.diag([0, 1])}, {"S": [[1, 0]]}]
    spec = {"model": {"F": F, "H": H}, "noise": noise}
    estimate = fit(spec, z)

    result = run_filter(spec, z[:40], estimate=estimate)

    assert estimate.S[0, 0] > 0.4
    assert_smoothed(result, *dense(z[:40], F, H, estimate.Q, estimate.R, cross=estimate.S))


def test_an_input_that_acts_after_its_row_leads_into_the_next():
    z, u = np.random.default_rng(9).normal(size=(2, 20, 1))
    spec = {"model": {"preset": "level", "G": [[2]], "input_acts": "after"}, "outliers": "keep"}

    result = run_filter(spec, z, u=u, Q=0.1, R=1)

    one = np.eye(1)
    assert_smoothed(result, *dense(z, one, one, 0.1 * one, one, drive=2 * np.roll(u, 1)))
