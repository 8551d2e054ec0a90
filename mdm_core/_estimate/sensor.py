"""What the exports need to know of the sensor, beyond the estimate's parameters."""

import numpy as np

from mdm_core._checks.imu import Imu
from mdm_core._estimate.table import Results
from mdm_core._gathered import Gathered
from mdm_core._inputs.terms import is_linear
from mdm_core._plain.matrices import jump_noise
from mdm_core._results import ChannelTerms, Sensor
from mdm_core._terms.results import ChannelNoise, NoFit


def describe_sensor(gathered: Gathered, results: Results) -> Sensor:
    spec, model, evidence = gathered.plan.spec, results.model, gathered.evidence
    period, is_imu = evidence.period, spec.model.preset == "imu"
    # Fitting the terms takes three times as long as all the rest, so a white model that passes
    # its test is spared that. An IMU's is not: its walks are what a faint term spoils first.
    white = is_linear(spec) and not (spec.periods or spec.correlation_time or results.mismatch)
    terms = [_terms(noise) for noise in ((is_imu or not white) and evidence.noise()) or ()]
    step = period if gathered.dt is None else float(gathered.dt)
    sensor = Sensor(period=period, step=step, terms=terms)
    if gathered.time_varying and spec.coordinates != "polar":  # whose own matrices always vary
        sensor["relative"] = True
    if gathered.jumps.squares.any():
        sensor["jumps"] = jump_noise(model, gathered.jumps.squares, period or 1.0).tolist()
    if is_imu:
        alpha = results.table.value[: len(model.parameters)]
        densities = np.sqrt(alpha @ model.variances * (period or 1.0))
        for c, one in enumerate(terms):
            densities[c] = one["density"] if one else densities[c]
        imu = Imu(spec, model.channels, gathered.readings)
        sensor["gyro"], sensor["unit_fault"] = imu.gyro, imu.unit_fault(densities)
    return sensor


def _terms(noise: ChannelNoise | NoFit) -> ChannelTerms | None:
    if isinstance(noise, NoFit):
        return None
    values = {name: float(entry.value) for name, entry in noise.parameters.items()}
    values["correlation_time"] = float(noise.correlation_time)
    values["drift"] = float(noise.drift.value) if noise.drift else 0.0
    return ChannelTerms(
        found=list(noise.terms),
        white=not (noise.terms or noise.cycles or noise.slack),
        values={name: value for name, value in values.items() if value},
        density=float(noise.density),
        density_bound=float(np.sqrt(noise.parameters["r"].interval[1] * noise.period)),
        walk=float(noise.walk.value),
        walk_bound=float(noise.walk.interval[1]),
    )
