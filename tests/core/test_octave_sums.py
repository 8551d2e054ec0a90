"""The octave sums against plain formulas, on even records and on awkward ones."""

import allantools
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core._stored.fields import pack_fields, unpack_fields
from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._terms.allan import allan_curve
from tests.support.coloured import motion

N = 20_000
COUNT = np.arange(N)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=N)


def summed(z, t=None, preset="constant_velocity", **options):
    octaves = Octaves(preset, **options)
    octaves.add(z, np.diff(np.arange(len(z)) if t is None else t, prepend=np.nan))
    return octaves


def over_white(octaves):
    """Second differences over what unit white noise gives, where they are well measured."""
    curve = octaves.curve(2)
    ratio = curve.variance * curve.m / 6 / (1 + curve.excess)
    return ratio[curve.residues > 1000]


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_sums_are_mean_squares_of_differences_of_block_means(order):
    z = noise()[:3000].cumsum()
    curve = summed(z, preset="auto").curve(order)

    assert (order + 1) << curve.octave[-1] + 1 > len(z)
    for octave, variance, count, stride in zip(*curve[1:5], strict=True):
        m = 1 << octave
        residues = np.convolve(z, np.ones(m) / m, "valid")
        for _ in range(order):
            residues = residues[m:] - residues[:-m]
        assert len(residues[:: int(stride)]) == count
        assert variance == pytest.approx(np.mean(residues[:: int(stride)] ** 2), rel=1e-9)


@pytest.mark.parametrize(
    ("preset", "kind", "rtol"), [("level", "freq", 0.04), ("clock", "phase", 0.12)]
)
def test_the_measured_curve_is_the_allan_deviation(preset, kind, rtol):
    z = noise() + 0.1 * noise(1).cumsum()
    curve = allan_curve("z", summed(z, COUNT / 10, preset), None)
    tau = np.array(curve["tau"][:10])

    reference = allantools.oadev(z, 10, kind, tau)[1]

    assert_allclose(curve["deviation"][:2], reference[:2], rtol=1e-9)
    assert_allclose(curve["deviation"][:10], reference, rtol=rtol)
    low, high = np.transpose(curve["interval"][:10])
    assert ((low < reference) & (reference < high)).all()


@pytest.mark.parametrize("decay", [1.0, 0.999])
def test_batches_and_storage_leave_no_trace(decay):
    rng = np.random.default_rng(3)
    interval = rng.choice([1, 2, 40, np.nan], N, p=[0.9689, 0.03, 0.001, 0.0001])
    interval += rng.uniform(-0.1, 0.1, N)
    z = np.where(rng.random(N) < 0.05, np.nan, noise() + 50 * np.nancumsum(interval))
    whole, pieces = Octaves("auto", decay), Octaves("auto", decay)
    whole.add(z, interval)

    for rows in np.split(COUNT, np.sort([*range(50), *rng.integers(0, N, 60)])):
        stored, pieces = pack_fields(pieces.copy().fields()), Octaves("auto", decay)
        pieces.restore(unpack_fields(stored))
        pieces.add(z[rows], interval[rows])

    assert pack_fields(pieces.fields()) == pack_fields(whole.fields())


@pytest.mark.parametrize(
    "missing",
    [noise(1) > 1.9, noise(1) > 0.5, COUNT % 5 > 0, COUNT % 1000 > 950],
    ids=["3%", "30%", "one in five", "outages"],
)
def test_gaps_in_a_fast_target_leave_the_long_octaves_and_their_level(missing):
    octaves = summed(np.where(missing, np.nan, noise() + 1e3 * COUNT))

    assert octaves.curve(2).octave[-1] >= 11
    assert_allclose(over_white(octaves), 1, rtol=0.15)


def test_gaps_in_a_parabola_leave_no_residue():
    missing = (noise(1) > 1.5) & (COUNT > 100)
    z = np.where(missing, np.nan, 5.0 * COUNT**2)

    assert summed(z, preset="constant_acceleration").curve(3).variance.max() < 1e-8


def test_skipped_periods_are_gaps():
    kept, z = (noise(1) < 1) | (COUNT < 5), noise() + 1e3 * COUNT

    skipped, nulled = summed(z[kept], COUNT[kept] / 10), summed(np.where(kept, z, np.nan))

    assert skipped.period == pytest.approx(0.1)
    assert_allclose(skipped.curve(2).variance, nulled.curve(2).variance, rtol=1e-6)


def test_a_large_offset_and_a_step_at_a_restart_do_no_harm():
    t = np.where(COUNT == 9000, np.nan, COUNT)

    assert_allclose(over_white(summed(noise() + 1e10 * (1 + (COUNT >= 9000)), t)), 1, rtol=0.15)


@pytest.mark.parametrize(
    "t",
    [
        COUNT + 0.3 * np.sin(noise(1) * 9),
        COUNT // 4 * 4 + COUNT % 4 * 0.4,
        COUNT // 40 * 32 + COUNT / 5,
    ],
    ids=["jitter", "short bursts", "long bursts"],
)
def test_an_even_sensor_with_ragged_stamps_is_even(t):
    octaves = summed(noise() + 1e3 * COUNT, t / 100)

    assert not octaves.uneven
    assert octaves.period == pytest.approx(0.01, rel=0.003)
    assert_allclose(over_white(octaves), 1, rtol=0.15)


@pytest.mark.parametrize(
    "t", [COUNT + 0.2 * np.sin(noise(1) * 9), np.cumsum(1 + 0.1 * np.sin(noise(1) * 9))]
)
def test_a_fast_target_that_was_really_read_at_jittered_times_is_put_on_the_grid(t):
    z = noise() + 1e3 * t + motion(np.random.default_rng(2), np.diff(t, prepend=-1), 1e-9, 2)
    octaves = summed(z, t)

    assert not octaves.uneven
    assert_allclose(over_white(octaves), 1, rtol=0.15)


@pytest.mark.parametrize("count", [60, 500, N])
@pytest.mark.parametrize("draw", ["exponential", "uniform"])
def test_random_intervals_are_uneven(draw, count):
    t = getattr(np.random.default_rng(0), draw)(size=count).cumsum()

    assert summed(noise()[:count], t).uneven


def test_a_half_life_forgets_the_noise_and_the_rate_of_the_past():
    late = COUNT >= 4000
    z, t = noise() * np.where(late, 1, 10), np.cumsum(np.where(late, 0.7, 1.0))
    octaves = summed(z, t, decay=0.5 ** (1 / 800))

    assert summed(z, t).uneven and not octaves.uneven
    assert octaves.period == pytest.approx(0.7, rel=1e-3)
    assert octaves.curve(2).residues[0] == pytest.approx(2.885 * 800, rel=0.01)
    assert_allclose(over_white(octaves), 1, rtol=0.2)


def test_a_stream_goes_on_past_four_billion_samples():
    young, old = summed(noise()[:4096]), summed(noise()[:4096])
    ahead = 2**32 - 2**14
    old.fields()["grid"]["slot"] += ahead
    old.fields()["levels"]["next"] += (ahead >> np.arange(14)).astype(np.uint32)
    z = np.where(noise(2) > 1.5, np.nan, noise(1))[:16_000]

    for octaves in (young, old):
        octaves.add(z, np.ones(len(z)))

    assert_allclose(old.curve(2).variance[:12], young.curve(2).variance[:12], rtol=1e-12)


def test_the_state_grows_with_the_logarithm_of_the_stream():
    octaves, sizes = Octaves("constant_velocity"), []
    for _ in range(64):
        octaves.add(noise()[:8000], np.ones(8000))
        sizes.append(len(pack_fields(octaves.fields())))

    assert sizes[0] == sizes[1]
    assert sizes[-1] < sizes[0] + 6 * 130 < 3000
