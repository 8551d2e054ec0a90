"""The noise's shape, its S, and structure that the spec leaves out.

The noises are drawn here, source by source, so that their true shapes are known.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import sqrtm

from benchmarks._table import Table
from benchmarks.accuracy.trials import one_pass, progress
from mdm_core import Estimate, Shape, examples, fit

RUNS = 40
COVERAGE, NAMED, FALSE_ALARMS = 0.9, 0.9, 0.02

Draw = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]
Record = Callable[[np.random.Generator], tuple[dict, dict]]  # a spec and a batch


class Law(NamedTuple):
    """Of unit variance."""

    draw: Draw
    skewness: float | None  # None where the estimate has no finite variance, and so no interval
    kurtosis: float | None
    freedom: float | None = None


def _student(freedom: float) -> Draw:
    return lambda rng, shape: rng.standard_t(freedom, shape) * np.sqrt(1 - 2 / freedom)


LAWS = {
    "Gaussian": Law(lambda rng, shape: rng.normal(size=shape), 0, 0),
    "Laplace": Law(lambda rng, shape: rng.laplace(0, np.sqrt(0.5), shape), 0, 3),
    "uniform": Law(lambda rng, shape: rng.uniform(-1, 1, shape) * np.sqrt(3), 0, -1.2),
    "exponential": Law(lambda rng, shape: rng.exponential(size=shape) - 1, 2, 6),
    "Student 10": Law(_student(10), 0, 1, 10),
    "Student 4": Law(_student(4), None, None, 4),
}


def _level(w: np.ndarray, v: np.ndarray) -> dict:
    return {"z": w.cumsum(axis=0) + v}


def _tracker(w: np.ndarray, v: np.ndarray) -> dict:
    """The acceleration is held over each step."""
    return {"z": (w.cumsum(axis=0) - w / 2).cumsum(axis=0) + v}


_PAPER = examples.unknown_input()


def _mixing(letter: str) -> np.ndarray:
    """The paper's Q or R from independent draws: the deviations times the correlation's root."""
    pairs = zip(_PAPER.truth, _PAPER.spec["noise"], strict=True)
    covariance = sum(value * np.array(one[letter]) for value, one in pairs if letter in one)
    deviation = np.sqrt(covariance.diagonal())
    return deviation[:, None] * sqrtm(covariance / np.outer(deviation, deviation)).real


def _unknown_input(w: np.ndarray, v: np.ndarray) -> dict:
    model, stretch = _PAPER.spec["model"], _PAPER.stretch(np.arange(len(w)))
    pushes, states = w @ (model["E"] @ _mixing("Q")).T + stretch.drive, [np.zeros(3)]
    for F, push in zip(stretch.F, pushes, strict=True):
        states.append(F @ states[-1] + push)
    return {"z": states[1:] @ stretch.H.T + v @ (model["D"] @ _mixing("R")).T, **stretch.told}


class Problem(NamedTuple):
    spec: dict
    batch: Callable[[np.ndarray, np.ndarray], dict]
    width: int  # of w, and of v
    samples: int


PROBLEMS = {
    "level": Problem({"model": {"preset": "level"}}, _level, 1, 20_000),
    "tracker": Problem(
        {"model": {"F": [[1, 1], [0, 1]], "E": [[0.5], [1]], "H": [[1, 0]]}}, _tracker, 1, 20_000
    ),
    "unknown input": Problem(_PAPER.spec, _unknown_input, 3, 12_000),
}


def shapes_of(problem: str, law: str, side: str, seed: int, estimate=fit, **fields) -> Estimate:
    """One of w and v follows the law, and the other is Gaussian."""
    spec, batch, width, samples = PROBLEMS[problem]
    rng = np.random.default_rng(seed)
    w, v = (LAWS[law if side == own else "Gaussian"].draw(rng, (samples, width)) for own in "wv")
    return estimate(spec | {"moments": True, "outliers": "keep"} | fields, **batch(w, v))


def _covers(interval: tuple[float, float] | None, truth: float) -> bool:
    return interval is not None and interval[0] <= truth <= interval[1]


def _is_unbiased(values: list[float], truth: float) -> bool:
    """Within three standard errors, or within what no user would notice."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return bool(abs(np.mean(values) - truth) < max(3 * error, 0.03 * abs(truth), 0.02))


def _judge(law: Law, own: list[Shape], other: list[Shape]) -> tuple[list[str], bool, list[bool]]:
    """Return a row's cells, whether it is free of bias, and which of its intervals cover."""
    columns = [[one.skewness for one in own]]
    columns += [[one.excess_kurtosis for one in shapes] for shapes in (own, other)]
    tails = [1 / one.degrees_of_freedom for one in own if one.degrees_of_freedom]
    cells = [f"{np.mean(column):.2f}" for column in columns]
    cells.append(f"{1 / np.mean(tails):.1f} in {len(tails) / len(own):.0%}" if tails else "-")
    if law.kurtosis is None:
        return cells, len(tails) > 1 and _is_unbiased(tails, 1 / law.freedom), []
    covered = [
        _covers(*pair)
        for shapes, true in ((own, law), (other, LAWS["Gaussian"]))
        for one in shapes
        for pair in (
            (one.skewness_interval, true.skewness),
            (one.excess_kurtosis_interval, true.kurtosis),
        )
    ]
    return cells, all(map(_is_unbiased, columns, (law.skewness, law.kurtosis, 0))), covered


def _shapes(problem: str, runs: int, estimate: Callable[..., Estimate], laws: list[str]) -> Table:
    how = "fit" if estimate is fit else "one pass"
    table = Table(
        f"Shapes on the {problem}, {how}: {runs} records of {PROBLEMS[problem].samples:,} samples",
        ["noise", "in", "skewness", "kurtosis", "other's", "Student's ν", "covered", "no number"],
        "Means over the records. The other noise is Gaussian, and ν is given only where the tails "
        f"are clearly heavy. Targets: no bias, and {COVERAGE:.0%} of all intervals cover.",
    )
    pooled = []
    for name, side in ((name, side) for name in laws for side in "wv"):
        seeds = progress(runs, f"{problem}, {name}")
        found = [one for i in seeds for one in shapes_of(problem, name, side, i, estimate).shapes]
        told = [one for one in found if one.excess_kurtosis is not None]
        of_w, of_v = ([one for one in told if one.name[0] == letter] for letter in "qr")
        cells, met, covered = _judge(LAWS[name], *((of_w, of_v) if side == "w" else (of_v, of_w)))
        share = f"{np.mean(covered):.0%}" if covered else "-"
        table.add(name, side, *cells, share, len(found) - len(told), met=met)
        pooled += covered
    share = np.mean(pooled)
    table.add("all", *[""] * 5, f"{share:.1%}", "", met=share >= COVERAGE)
    return table


def tied(problem: str, law: str, seed: int) -> tuple[dict, dict]:
    """Two channels read the first state, and the first one's v has a covariance of 0.6 with w."""
    spec, batch, _, _ = PROBLEMS[problem]
    model = {"F": [[1]], "H": [[1]]} if problem == "level" else spec["model"]
    w, v, second = LAWS[law].draw(np.random.default_rng(seed), (3, 4000))
    into = np.append(0.0, w[:-1])
    z = batch(into[:, None], np.column_stack([0.6 * w + 0.8 * v, second]))["z"]
    noise = [{"name": "q", "Q": [[1]]}, {"name": "s", "S": [[1, 0]]}]
    noise += [{"name": f"r_{c + 1}", "R": np.diag(np.eye(2)[c]).tolist()} for c in range(2)]
    return {"model": model | {"H": model["H"] * 2}, "noise": noise}, {"z": z}


def _tied_paper(seed: int) -> tuple[dict, dict]:
    """The first entry of v gains a share of the first of w; S is then 0.6 times a row of Q."""
    rng = np.random.default_rng(seed)
    w, v = rng.normal(size=(2, 2001, 3))
    batch, Q, D = _unknown_input(w[:-1], v[:-1]), _mixing("Q"), np.array(_PAPER.spec["model"]["D"])
    batch["z"] = batch["z"] + 0.6 * np.outer(w[1:] @ Q[0], D[:, 0])
    S, R = np.outer(Q @ Q[0], np.eye(3)[0]), np.diag([1.0, 0, 0])
    more = [{"name": "s", "S": S.tolist()}, {"name": "r_4", "R": R.tolist(), "known": 0.36}]
    return _PAPER.spec | {"noise": _PAPER.spec["noise"] + more}, batch


def tied_preset(seed: int) -> tuple[dict, dict]:
    """A continuous tracker at 4 Hz that loses samples. v follows the next period's kicks."""
    rng, dt, pieces = np.random.default_rng(seed), 0.25, 32
    kicks = rng.normal(size=(5000, pieces)) * np.sqrt(dt / pieces)
    speed = kicks.cumsum() - kicks.ravel() / 2
    position = np.append(0.0, speed.cumsum() * dt / pieces)[:-1:pieces]
    z = position + 0.6 * kicks.sum(axis=1) / np.sqrt(dt) + 0.8 * rng.normal(size=len(kicks))
    noise = [{"name": "q", "Q": [[1]]}, {"name": "s", "S": [[1]]}, {"name": "r", "R": [[1]]}]
    kept = np.flatnonzero(rng.random(len(z)) < 0.8)
    spec = {"model": {"preset": "constant_velocity", "dt": dt}, "noise": noise}
    return spec, {"z": z[kept], "t": dt * kept}


def _cross_covariance(runs: int) -> Table:
    table = Table(
        f"S = 0.6, on {runs} records of 4,000 samples (2,000 for the unknown input)",
        ["model", "noise", "method", "mean", "scatter", "covered"],
        f"Targets: no bias, and {COVERAGE:.0%} of the intervals cover.",
    )
    cases = [
        (name, law, how)
        for name in ("level", "tracker")
        for law, how in (("Gaussian", fit), ("Laplace", one_pass))
    ]
    others = {"continuous tracker": tied_preset, "unknown input": _tied_paper}
    for problem, law, how in [*cases, *((name, "Gaussian", fit) for name in others)]:
        found = []
        for seed in progress(runs, f"S, {problem}"):
            spec, batch = others[problem](seed) if problem in others else tied(problem, law, seed)
            found += [p for p in how(spec, **batch).parameters if p.name == "s"]
        values, share = [p.value for p in found], np.mean([_covers(p.interval, 0.6) for p in found])
        cells = f"{np.mean(values):.3f}", f"{np.std(values):.3f}", f"{share:.0%}"
        met = _is_unbiased(values, 0.6) and share >= COVERAGE
        table.add(problem, law, how.__name__.replace("_", " "), *cells, met=met)
    return table


_LEVEL, _SAMPLES = {"model": {"preset": "level"}}, 2000


def _pair(q: float, of_w: float, of_v: float, axes: int = 2, **fields) -> Record:
    def record(rng: np.random.Generator) -> tuple[dict, dict]:
        w, v = (
            rng.multivariate_normal(np.zeros(axes), rho + (1 - rho) * np.eye(axes), _SAMPLES)
            for rho in (of_w, of_v)
        )
        return {"model": {"preset": "level", "axes": axes}} | fields, _level(np.sqrt(q) * w, v)

    return record


def _stamped(stamps: Callable[[np.random.Generator], np.ndarray], *, moving: bool) -> Record:
    """A level with q = 1 and r = 0.25, which moves with its stamps or by even steps."""

    def record(rng: np.random.Generator) -> tuple[dict, dict]:
        t = stamps(rng)
        w = rng.normal(size=len(t)) * (np.sqrt(np.diff(t, prepend=t[0])) if moving else 1)
        return _LEVEL, _level(w, 0.5 * rng.normal(size=len(t))) | {"t": t}

    return record


def _weekdays(rng: np.random.Generator) -> np.ndarray:
    return np.flatnonzero(np.arange(_SAMPLES) % 7 < 5).astype(float)


def _at_random(rng: np.random.Generator) -> np.ndarray:
    return rng.exponential(size=_SAMPLES).cumsum()


def _logged(keep: Callable[[np.ndarray, np.random.Generator], np.ndarray], step: float) -> Record:
    """A level with q = 0.01 and r = 0.01, perhaps rounded, of which a logger keeps some."""

    def record(rng: np.random.Generator) -> tuple[dict, dict]:
        z = _level(*0.1 * rng.normal(size=(2, 2 * _SAMPLES)))["z"]
        z = np.round(z / step) * step if step else z
        rows = keep(z, rng)
        return _LEVEL, {"z": z[rows], "t": rows.astype(float)}

    return record


def _on_change(band: float, longest: float = np.inf):
    def keep(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rows = [0]
        for k, value in enumerate(z.tolist()):
            if abs(value - z[rows[-1]]) > band or k - rows[-1] >= longest:
                rows.append(k)
        return np.array(rows)

    return keep


def _half(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.flatnonzero(rng.random(len(z)) < 0.5)


UNNOTICED: dict[str, tuple[str, Record]] = {
    "w correlates at 0.8, q = r": ("correlated_channels", _pair(1, 0.8, 0)),
    "w correlates at 0.8, q/r = 0.01": ("correlated_channels", _pair(0.01, 0.8, 0)),
    "w correlates at 0.8, R full": ("correlated_channels", _pair(1, 0.8, 0, noise={"R": "full"})),
    "v correlates at 0.8, q/r = 0.01": ("correlated_channels", _pair(0.01, 0, 0.8)),
    "still at weekends": ("even_steps_fit_better", _stamped(_weekdays, moving=False)),
    "stamped on arrival": ("even_steps_fit_better", _stamped(_at_random, moving=False)),
    "deadband": ("stored_on_change", _logged(_on_change(0.3), 0)),
    "deadband, or after 10 samples": ("stored_on_change", _logged(_on_change(0.3, 10), 0)),
    "rounded, and repeats dropped": ("stored_on_change", _logged(_on_change(0.01), 0.1)),
}
CLEAN: dict[str, Record] = {
    "two independent levels": _pair(1, 0, 0),
    "six independent levels": _pair(0.01, 0, 0, axes=6),
    "v correlates, R full": _pair(0.1, 0, 0.8, noise={"R": "full"}),
    "moves at weekends": _stamped(_weekdays, moving=True),
    "read at random times": _stamped(_at_random, moving=True),
    "half of the samples lost": _logged(_half, 0),
    "rounded, and half lost": _logged(_half, 0.05),
}


def warnings_on(record: Record, runs: int) -> list[set[str]]:
    records = (record(np.random.default_rng(seed)) for seed in progress(runs, "warnings"))
    return [{w.code for w in fit(spec, **batch).warnings} for spec, batch in records]


def _unnoticed(runs: int) -> Iterator[Table]:
    named = Table(
        f"Structure that the spec leaves out, on {runs} records",
        ["record", "warning", "raised"],
        f"Target: {NAMED:.0%}.",
    )
    for label, (code, record) in UNNOTICED.items():
        share = np.mean([code in codes for codes in warnings_on(record, runs)])
        named.add(label, code, f"{share:.0%}", met=share >= NAMED)
    yield named
    clean = Table(
        f"Warnings on {4 * runs} clean records of each kind, at_boundary left out",
        ["record", "these three", "any"],
        f"Target: under {FALSE_ALARMS:.0%}.",
    )
    ours = {code for code, _ in UNNOTICED.values()}
    for label, record in CLEAN.items():
        found = [codes - {"at_boundary"} for codes in warnings_on(record, 4 * runs)]
        shares = np.mean([(bool(codes & ours), bool(codes)) for codes in found], axis=0)
        clean.add(label, *(f"{share:.1%}" for share in shares), met=shares[1] < FALSE_ALARMS)
    yield clean


def run(runs: int) -> Iterator[Table]:
    laws, few = list(LAWS)[1:], max(runs // 8, 2)
    yield _shapes("level", runs, fit, laws)
    yield _shapes("level", few, one_pass, ["Laplace"])
    yield _shapes("tracker", runs, fit, laws)
    yield _shapes("unknown input", few, fit, laws)
    yield _cross_covariance(runs)
    yield from _unnoticed(runs)
