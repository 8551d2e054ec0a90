import re
import sys

from numpy.testing import assert_allclose

from examples import adaptive_tracker as example
from examples import self_tuning_ekf


def test_the_tracker_reaches_the_truths_error_and_recovers(
    service_url, tmp_path, monkeypatch, capsys
):
    picture, runs, plot = tmp_path / "plot.png", [], example.plot
    monkeypatch.setattr(sys, "argv", ["example", "--url", service_url, "--plot", str(picture)])
    monkeypatch.setattr(example, "plot", lambda run, path: (runs.append(run), plot(run, path)))

    example.main()

    (run,) = runs
    assert_allclose([run.intensity[0], run.variance[0]], [example.INTENSITY / 100, 100])
    for steps in example.SCORED.values():
        best = run.rms("given the truth", steps)
        assert run.rms("adaptive", steps) < 1.05 * best
        assert run.rms("never corrected", steps) > 2 * best
    # The change matters: a filter that was right before it is not good enough after it.
    end = example.SCORED["at the end"]
    assert run.rms("tuned once", end) > 1.15 * run.rms("given the truth", end)
    assert f"{run.rms('adaptive', end):.3f}" in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_ekf_tunes_itself_through_the_service(service_url, tmp_path, monkeypatch, capsys):
    picture = tmp_path / "plot.png"
    monkeypatch.setattr(sys, "argv", ["example", "--url", service_url, "--plot", str(picture)])
    monkeypatch.setattr(self_tuning_ekf, "STEPS", 1000)

    self_tuning_ekf.main()

    never, truth, tuned = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
    assert tuned < 1.05 * truth < never / 2
    assert picture.read_bytes().startswith(b"\x89PNG")
