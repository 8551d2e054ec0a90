"""Steps filterpy's extended or unscented filter, and turns each step into a linear sample."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mdm_client._adapter.matrices import Floats
from mdm_client._errors import InvalidError
from mdm_core import Batch, Lineariser, MdmError

Sample = dict[str, Any]

_FULL_TURNS = (2 * np.pi, 360.0)


class Reading(NamedTuple):
    """What the adapter's `update` says of a reading, beside the filter's own arguments."""

    sensor: str | None
    sigma: Any
    context: Any
    source: Any


def is_nonlinear(kf: Any) -> bool:
    return hasattr(kf, "predict_x") or hasattr(kf, "points_fn")


class LinearisedFilter:
    """Belongs to the caller's thread.

    Attributes:
        Q: of the process noise, before E shapes it.
        R: by sensor. The only sensor of a filter that names none is None.
        variances: the diagonals of both.
        driven: whether the predictions have an input that varies, and so can be trusted.
    """

    def __init__(self, kf: Any, Q: Any, R: Any, noise_on: str) -> None:
        if not is_nonlinear(kf):
            raise InvalidError(
                "kf: give filterpy's ExtendedKalmanFilter or UnscentedKalmanFilter. "
                "With a linear filter, call observe(z) and step the filter yourself."
            )
        if noise_on not in ("state", "input"):
            raise InvalidError(f'noise_on: got {noise_on!r:.40}. Use "state" or "input".')
        if noise_on == "input" and Q is None:
            raise InvalidError('Q: missing. With noise_on="input", guess the covariance of u.')
        self._kf, self._unscented, self._on_input = (
            kf,
            hasattr(kf, "points_fn"),
            noise_on == "input",
        )
        self._x = self._state()  # as the last call left it
        self.Q = _covariance(kf.Q if Q is None else Q, "Q", 1 if self._on_input else len(self._x))
        if isinstance(R, Mapping) and R:
            self.R = {name: _covariance(own, f"R[{name!r}]", 1) for name, own in R.items()}
        else:
            self.R = {None: _covariance(kf.R if R is None else R, "R", np.size(kf.y))}
        ends = np.cumsum([len(own) for own in self.R.values()])
        self._channels = {
            name: slice(end - len(own), end)
            for (name, own), end in zip(self.R.items(), ends, strict=True)
        }
        self.lineariser = Lineariser(len(self._x), len(self.Q), int(ends[-1]))
        self.variances = np.concatenate([own.diagonal() for own in (self.Q, *self.R.values())])
        self._E: Floats | None = None  # the latest step's
        self._written = kf.Q, kf.R
        self.driven = self._on_input
        self._first_input: Any = None
        self._thinning = 0  # the largest so far

    def spec(self) -> dict[str, Any]:
        spec = self.lineariser.spec()
        if None not in self.R:
            spec["channels"] = [
                f"{name}_{i + 1}" if len(own) > 1 else str(name)
                for name, own in self.R.items()
                for i in range(len(own))
            ]
        return spec

    def tune(self, variances: Floats, thinning: int) -> bool:
        """Take new diagonals of Q and R. Return whether they are new."""
        if thinning > self._thinning > 0:
            # P has counted those readings as independent, and a large R is slow to mend that.
            self._kf.P = self._kf.P * thinning / self._thinning
        self._thinning = max(thinning, self._thinning)
        if variances is self.variances:
            return False
        q, r = np.split(variances, [len(self.Q)])
        self.Q = np.diag(q)
        self.R = {name: np.diag(r[channels]) for name, channels in self._channels.items()}
        self.variances = variances
        self._write()
        return True

    def predict(self, args: tuple[Any, ...], options: dict[str, Any], E: Any) -> list[Sample]:
        """Return the samples that are complete."""
        kf, x = self._kf, self._catch_up()
        P = np.array(kf.P, dtype=np.float64)
        self._E = E = self._noise_jacobian(args, options, E)
        self._write()
        self._note_input(args, options)
        if self._unscented:
            moved = self._moved(x, args, options)
            F = Lineariser.jacobian(lambda near: self._moved(near, args, options), x, P.diagonal())
        kf.predict(*args, **options)
        self._x = self._state()
        if not self._unscented:
            F = np.array(kf.F, dtype=np.float64)
            _check_prediction(kf.P, F @ P @ F.T + self._written[0])
        complete = self.lineariser.take()
        self.lineariser.predict(F, E)
        if self._unscented:  # its mean is not quite f(x)
            self.lineariser.correct(np.ravel(kf.residual_x(self._x, moved)))
        return complete

    def update(
        self, z: Any, args: tuple[Any, ...], options: dict[str, Any], reading: Reading
    ) -> list[Sample]:
        kf, x, (sensor, sigma, context, source) = self._kf, self._catch_up(), reading
        if z is None:
            kf.update(z, *args, **options)
            return self.lineariser.take()
        R, scale = self._reading_noise(z, sensor, sigma)
        if "R" in options or len(args) > (0 if self._unscented else 2):
            raise InvalidError(
                'R: the adapter supplies it. Give the adapter R={"name": guess, ...}, and update '
                'sensor="name". For a reported accuracy use sigma=. Pass other options by keyword.'
            )
        source = None if source is None else _label(source)
        if context is not None:
            args, options = self._with_context(context, args, options)
        if self._unscented:
            innovation, H = _unscented_reading(kf, x, z, **options)
            # filterpy would use those of its last predict, though an update has come since.
            kf.sigmas_f = kf.points_fn.sigma_points(kf.x, kf.P)
        else:
            H = _extended_jacobian(kf, *args, **options)
        kf.update(z, *args, R=R * np.outer(scale, scale), **options)
        if np.size(kf.y) != len(R) or np.size(kf.x) != len(x):
            raise InvalidError(
                f"z: z − h(x) has shape {np.shape(kf.y)}, but the sensor has {len(R)} readings. "
                "Make z, h(x) and kf.x all columns, or all flat."
            )
        y = np.ravel(kf.y)
        innovation, H = innovation if self._unscented else y, np.reshape(H, (len(R), len(x)))
        self.lineariser.measure(self._channels[sensor], innovation / scale, H / scale[:, None])
        self.lineariser.correct(kf.K @ y)
        self._x = x + kf.K @ y
        samples: list[Sample] = self.lineariser.take()
        if source is not None:
            samples[-1]["source"] = source
        return samples

    def _with_context(
        self, context: Any, args: tuple[Any, ...], options: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Have h and its Jacobian called with the context after the state."""

        def given(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda x, *more, **named: function(x, context, *more, **named)

        own = {"hx": options.get("hx") or self._kf.hx} if self._unscented else options
        named = {name: given(own[name]) for name in own.keys() & {"hx", "HJacobian", "Hx"}}
        return tuple(map(given, args)), options | named

    def _note_input(self, args: tuple[Any, ...], options: dict[str, Any]) -> None:
        u = options.get("u", args[0] if args and not self._unscented else None)
        if u is not None and not self.driven:
            self._first_input = np.array(u) if self._first_input is None else self._first_input
            self.driven = not np.array_equal(u, self._first_input)

    def _write(self) -> None:
        kf = self._kf
        if self._E is not None:
            kf.Q = self._E @ self.Q @ self._E.T
        if None in self.R:
            kf.R = self.R[None].copy()
        self._written = kf.Q, kf.R

    def _state(self) -> Floats:
        return np.array(self._kf.x, dtype=np.float64).ravel()

    def _catch_up(self) -> Floats:
        """Allow for what the caller has done to the filter since the last call. Return x."""
        if self._kf.Q is not self._written[0] or self._kf.R is not self._written[1]:
            self._write()
            raise InvalidError(
                "kf.Q and kf.R are the adapter's to set. Where Q varies, as with the step's "
                "length, give predict an E. Where R does, give update a sigma or a sensor."
            )
        x = self._state()
        shift, self._x = x - self._x, x
        if shift.any():
            for turn in _FULL_TURNS:  # wrapping an angle renames the state, and does not move it
                shift[np.abs(shift - turn * np.rint(shift / turn)) < 1e-9] = 0.0
            self.lineariser.correct(shift)
        return x

    def _noise_jacobian(self, args: tuple[Any, ...], options: dict[str, Any], E: Any) -> Floats:
        n, given = len(self._x), np.array(1.0 if E is None else E, dtype=np.float64)
        if given.ndim == 0:
            given = given * (self._input_jacobian(args, options) if self._on_input else np.eye(n))
        if given.ndim == 1:
            given = given[:, None]
        if given.shape != (n, len(self.Q)):
            raise InvalidError(
                f"Q: has {len(self.Q)} rows, but the noise enters this step through a matrix of "
                f"shape {given.shape}. Give the adapter a Q with one row per state, per entry of "
                f'u with noise_on="input", or per column of an E that has {n} rows.'
            )
        return given

    def _input_jacobian(self, args: tuple[Any, ...], options: dict[str, Any]) -> Floats:
        if "u" not in options and args and not self._unscented:
            args, options = args[1:], options | {"u": args[0]}
        if options.get("u") is None:
            raise InvalidError('u: missing, and noise_on is "input". Call predict(u=...).')
        u = np.array(options["u"], dtype=np.float64)
        return Lineariser.jacobian(
            lambda near: self._moved(self._x, args, options | {"u": near.reshape(u.shape)}),
            u.ravel(),
            np.resize(self.Q.diagonal(), u.size),
        )

    def _moved(self, x: Floats, args: tuple[Any, ...], options: dict[str, Any]) -> Floats:
        """Return f(x), and leave the filter's state as it is."""
        kf = self._kf
        if self._unscented:
            return np.ravel(_unscented_move(kf, x.copy(), *args, **options))
        kept = kf.x, kf.P, kf.Q
        kf.x, kf.P, kf.Q = x.reshape(np.shape(kf.x)).copy(), np.zeros((len(x),) * 2), 0.0
        try:
            kf.predict(*args, **options)
            return self._state()
        finally:
            kf.x, kf.P, kf.Q = kept

    def _reading_noise(self, z: Any, sensor: Any, sigma: Any) -> tuple[Floats, Floats]:
        """Return the sensor's R, and each reading's accuracy figure."""
        if sensor not in self.R:
            known = ", ".join(repr(name) for name in self.R if name is not None)
            remedy = f"Use one of {known}." if known else 'Give the adapter R={"name": guess, ...}.'
            raise InvalidError(f"sensor: {sensor!r:.40} is not known. {remedy}")
        R, scale = self.R[sensor], np.array(1.0 if sigma is None else sigma, np.float64).ravel()
        if np.size(z) != len(R) or not np.isfinite(np.array(z, dtype=np.float64)).all():
            raise InvalidError(
                f"z: needs {len(R)} finite readings, one per row of its R. Give None for a step "
                "without any. Readings that can be missing on their own need a sensor of their own."
            )
        if len(scale) not in (1, len(R)) or not ((scale > 0) & np.isfinite(scale)).all():
            raise InvalidError("sigma: give one figure above 0, or one for each reading.")
        return R, scale * np.ones(len(R))


# The next three take the arguments of filterpy's own predict and update.


def _unscented_move(
    kf: Any, x: Floats, /, dt: Any = None, UT: Any = None, fx: Any = None, **fx_args: Any
) -> Any:
    return (fx or kf.fx)(x, kf._dt if dt is None else dt, **fx_args)


def _unscented_reading(
    kf: Any, x: Floats, z: Any, /, UT: Any = None, hx: Any = None, **hx_args: Any
) -> tuple[Floats, Floats]:
    """Return z − h(x) and H. The filter's own innovation would depend on its tuning."""

    def h(state: Floats) -> Floats:
        return np.ravel((hx or kf.hx)(state, **hx_args))

    innovation = kf.residual_z(np.array(z, dtype=np.float64).ravel(), h(x.copy()))
    return np.ravel(innovation), Lineariser.jacobian(h, x, np.diagonal(kf.P))


def _extended_jacobian(
    kf: Any, /, HJacobian: Callable[..., Any], Hx: Any, args: Any = (), **_: Any
) -> Floats:
    return np.array(HJacobian(kf.x, *(args if isinstance(args, tuple) else (args,))), np.float64)


def _check_prediction(P: Floats, expected: Floats) -> None:
    """A subclass may predict with matrices of its own, which the adapter cannot see or tune."""
    deviations = np.sqrt(np.abs(expected.diagonal()))
    if (np.abs(P - expected) > 1e-5 * np.outer(deviations, deviations)).any():
        raise InvalidError(
            "kf: its predict does not give P = F P Fᵀ + Q with kf.F and kf.Q. Override only "
            'predict_x, and set self.F there. For noise in u, give the adapter noise_on="input".'
        )


def _label(source: Any) -> Any:
    """Checked here, since the service would refuse all the samples that are sent with it."""
    try:
        label = Batch([0.0], source=source).to_dict()["source"]
    except MdmError as error:
        raise InvalidError(str(error)) from None
    if isinstance(label, list):
        raise InvalidError("source: give one label, an integer or text, for what was seen.")
    return label


def _covariance(guess: Any, name: str, size: int) -> Floats:
    """Take a matrix, its diagonal, or one variance for `size` entries."""
    try:
        given = np.array(guess, dtype=np.float64)
    except (TypeError, ValueError):
        given = np.empty(0)
    matrix = given * np.eye(given.size if given.ndim else size) if given.ndim < 2 else given
    square = matrix.size and matrix.shape == (len(matrix),) * 2
    if not square or not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        raise InvalidError(f"{name}: give a covariance matrix, or a list of variances.")
    return matrix
