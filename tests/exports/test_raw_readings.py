"""Slips in the raw readings are named with their remedy, and sound readings are left alone."""

import numpy as np
import pytest
import yaml

from mdm_core import Estimate, Estimator, ExportError, export, fit

LEVEL = {"model": {"preset": "level", "dt": 1.0}}
IMU = {"model": {"preset": "imu", "dt": 0.01}}
GYRO, ACCELEROMETER = 2e-4, 2e-3  # noise densities


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def said(estimate, code=None):
    return " ".join(w.message for w in estimate.warnings if code in (None, w.code))


def at_rest(count=2000, dt=0.01, seed=0):
    densities = np.repeat([GYRO, ACCELEROMETER], 3)
    return noise(count, 6, seed=seed) * densities / np.sqrt(dt) + [0.01, 0, -0.02, 0.3, 1, 9.75]


def kalibr(spec, z, **batch):
    return yaml.safe_load(export(spec, fit(spec, z, **batch), "kalibr").text)


def densities(document):
    return document["gyroscope_noise_density"], document["accelerometer_noise_density"]


@pytest.mark.parametrize(
    ("code", "flag"),
    [(-999, "--missing -999"), (0, "--missing 0"), (9.96921e36, "--missing=9.96921e+36")],
)
@pytest.mark.parametrize("rows", [np.s_[::37], np.s_[300:500], np.s_[[40, 700]]])
def test_a_code_for_missing_values_is_named(code, flag, rows):
    z = 50 + noise(1000)
    z[rows] = code

    estimate = fit(LEVEL, z)

    assert flag in said(estimate, "outliers")
    assert not said(estimate, "stuck_values")


def test_a_code_near_the_data_is_named_once_it_has_come_often():
    z = np.rint(100 + 40 * noise(1000))
    z[np.arange(1000) % 24 < 4] = -100

    assert "--missing -100" in said(fit(LEVEL, z), "outliers")


def test_codes_on_both_sides_are_named_however_the_samples_are_batched():
    z = 50 + noise(600)
    z[::50], z[7::60] = -999, 9999
    stream = Estimator(LEVEL)
    for part in np.array_split(z, 41):
        stream = Estimator.from_bytes(stream.to_bytes())
        stream.update(part)

    assert "--missing -999 --missing 9999" in said(stream.estimate())
    assert said(stream.estimate(), "outliers") == said(fit(LEVEL, z), "outliers")


def test_a_code_is_forgotten_with_the_samples():
    z = 50 + noise(2000)
    z[:300:20] = -999
    stream = Estimator(LEVEL | {"half_life": 100})

    stream.update(z[:400])
    assert "--missing" in said(stream.estimate())
    stream.update(z[400:])
    assert "--missing" not in said(stream.estimate())


@pytest.mark.parametrize(
    "z",
    [
        np.rint(0.4 * noise(1000)),  # a few levels
        np.clip(noise(1000), -1.5, 1.5),  # a sensor at the ends of its range
        np.rint(3 * noise(1000) ** 3),  # counts with heavy tails
        np.maximum(noise(1000), 0),  # rainfall
        noise(1000) + 500 * (np.arange(1000) % 200 == 9),  # spikes that differ
    ],
)
def test_other_extremes_are_no_codes(z):
    assert "--missing" not in said(fit(LEVEL, z))


def track(names):
    degrees = [45.0, 10.0] + 1e-5 * (
        0.1 * noise(400, 2).cumsum(0).cumsum(0) + noise(400, 2, seed=1)
    )
    spec = {"model": {"preset": "constant_velocity", "axes": 2, "dt": 1.0}, "channels": names}
    return spec, degrees


@pytest.mark.parametrize("names", [["lat", "lon"], ["gpsLongitude", "gpsLatitude"], None])
def test_degrees_are_named_until_they_are_declared(names):
    spec, degrees = track(names)

    assert "--coordinates geodetic" in said(fit(spec, degrees))
    assert fit(spec | {"coordinates": "geodetic"}, degrees).warnings == ()


@pytest.mark.parametrize("names", [["x", "y"], ["lat_accel", "long_accel"], ["lat_m", "lon_m"]])
def test_other_names_are_not_taken_for_degrees(names):
    spec, degrees = track(names)

    assert "geodetic" not in said(fit(spec, 1e3 * (degrees - degrees[0])))


def test_a_stuck_sensor_is_serious_for_as_long_as_it_is_stuck():
    stream, severities = Estimator(LEVEL), []
    for z in (np.r_[noise(500), np.zeros(100)], noise(100, seed=1)):
        stream.update(z)
        severities += [w.severity for w in stream.estimate().warnings if w.code == "stuck_values"]

    assert severities == ["serious", "note"]


def test_an_accuracy_figure_is_no_axis():
    spec = {"model": {"preset": "level", "axes": 2}, "channels": ["height", "HDOP"]}

    assert "--sigma HDOP" in said(fit(spec, [20, 1.2] + 0.1 * noise(300, 2)))


@pytest.mark.parametrize(
    ("name", "z"),
    [("z", 1e7 + 1e-3 * noise(2000)), ("z", 50 + 0.01 * noise(2000)), ("freq", 1e-9 * noise(2000))],
)
def test_a_frequency_is_no_phase(name, z):
    assert "--preset level" in said(fit({"model": {"preset": "clock"}, "channels": [name]}, z))


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1, 1e7), (0.01, 250)])
def test_a_phase_in_any_unit_is_no_frequency(scale, offset):
    phase = noise(2000).cumsum() + noise(2000, seed=1)

    assert "frequency" not in said(fit({"model": {"preset": "clock"}}, offset + scale * phase))


def test_a_smooth_signal_is_not_called_quantized_but_a_coarse_one_is():
    smooth = np.convolve(noise(3000), np.ones(4), "valid").cumsum()

    estimate = fit(LEVEL, smooth.round())

    assert estimate.R[0, 0] == 0
    assert not said(estimate, "quantized")
    assert said(fit(LEVEL, (0.1 * noise(3000).cumsum()).round()), "quantized")


@pytest.mark.parametrize(
    ("channel", "motion"),
    [
        (2, 0.3 * np.sin(np.arange(2000) / 40)),  # turned to and fro
        (0, 0.2 * (np.abs(np.arange(2000) - 900) < 30)),  # nudged once
        (3, np.linspace(0, 5, 2000)),  # tilted slowly
        (5, 3 * noise(2000, seed=5)),  # shaken by a motor
    ],
)
def test_motion_is_noticed(channel, motion):
    z = at_rest()
    z[:, channel] += motion

    estimate = fit(IMU, z)

    assert estimate.channels[channel] in said(estimate, "not_at_rest")


def test_spikes_a_wandering_bias_and_degrees_are_no_motion():
    z = at_rest() + 1e-4 * noise(2000, 6, seed=3).cumsum(axis=0)
    z[500], z[1500] = 100, -70
    in_degrees = at_rest() * np.repeat([180 / np.pi, 1], 3)

    assert not said(fit(IMU, z), "not_at_rest")
    assert not said(fit(IMU | {"angle_unit": "deg"}, in_degrees), "not_at_rest")


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (None, [3, 4, 5, 0, 1, 2]),
        (list("abcdef"), [3, 4, 5, 0, 1, 2]),
        (["ax", "gx", "ay", "gy", "az", "gz"], [3, 0, 4, 1, 5, 2]),
        (
            [f"{s}[{k}]" for s in ("accelerometer_m_s2", "gyro_rad") for k in "012"],
            [3, 4, 5, 0, 1, 2],
        ),
    ],
)
def test_the_sensors_are_found_by_name_or_by_gravity(names, order):
    document = kalibr(IMU | {"channels": names}, at_rest()[:, order])

    assert densities(document) == pytest.approx((GYRO, ACCELEROMETER), rel=0.06)


def test_names_serve_an_estimate_that_was_read_from_json():
    spec = IMU | {"channels": ["ax", "ay", "az", "wx", "wy", "wz"]}
    estimate = Estimate.from_dict(fit(spec, np.roll(at_rest(), 3, axis=1)).to_dict())

    document = yaml.safe_load(export(spec, estimate, "kalibr").text)

    assert densities(document) == pytest.approx((GYRO, ACCELEROMETER), rel=0.06)


@pytest.mark.parametrize(
    ("names", "z", "reason"),
    [
        (None, at_rest() / np.repeat([1, 9.81], 3), "multiply by 9.81"),
        (None, at_rest() * np.repeat([1, 3.28], 3), "not in m/s²"),
        (None, at_rest() * np.repeat([1, 1670], 3), "not in m/s²"),
        (None, at_rest() * np.repeat([57.3, 1], 3), "--angle-unit deg"),
        (None, at_rest()[:, [0, 3, 1, 4, 2, 5]], "alternate"),
        (["ax", "ay", "az", "gx", "gy", "gz"], at_rest(), "gravity is in the other"),
    ],
)
def test_a_unit_or_an_order_that_no_imu_has_is_refused(names, z, reason):
    with pytest.raises(ExportError, match=reason):
        kalibr(IMU | {"channels": names}, z)


@pytest.mark.parametrize("format", ["kalibr", "allan", "filterpy"])
def test_microseconds_taken_for_seconds_are_refused(format):
    spec = {"model": {"preset": "imu"}}
    estimate = fit(spec, at_rest(), t=41_200_000 + 5000 * np.arange(2000))

    assert "--time-unit" in said(estimate)
    with pytest.raises(ExportError, match="--time-unit"):
        export(spec, estimate, format)


def test_a_walk_that_the_record_is_too_short_to_show_says_so():
    lines = export(IMU, fit(IMU, at_rest()), "kalibr").text.splitlines()

    assert ["this record" in line for line in lines if "random_walk" in line] == [True, True]


def test_the_rate_is_the_mean_over_unbroken_stretches():
    k = np.arange(4000)
    bursts = k // 4 * 0.01 + k % 4 * 0.001 + 600 * (k >= 2000)

    document = kalibr({"model": {"preset": "imu"}}, at_rest(4000, 1 / 400), t=bursts)

    assert document["update_rate"] == pytest.approx(400, rel=0.005)
    assert densities(document) == pytest.approx((GYRO, ACCELEROMETER), rel=0.06)
