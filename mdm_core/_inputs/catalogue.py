"""What each preset is, and what each term is. No other file keeps a list of them."""

from typing import Any, NamedTuple


class Preset(NamedTuple):
    """On each axis, a chain of integrators whose first state is measured."""

    title: str
    summary: str
    states: tuple[str, ...]
    noises: dict[str, int]  # each parameter's name, and the state that it drives
    # How a finding says that "auto" has chosen it. Without this, "auto" never does.
    behaviour: str = ""
    still: bool = False  # the state does not move at all, so the noises have no parameters
    at_rest: bool = False  # the truth is known not to move, so all that wanders is the sensor
    clock: bool = False  # readings are a phase, whose Allan curve is that of its rate
    differences: bool = False  # channels are the first axis less each other one
    channels: tuple[str, ...] = ()  # where they are always the same
    # Beside octave sums the recursion only finds outliers, with a model that can follow any
    # motion that the terms may stand for. This names that model, if it is not the preset itself.
    follower: str = ""

    @property
    def order(self) -> int:
        """Of the difference that removes the states. One order more removes a drift too."""
        return len(self.states)

    @property
    def is_tracker(self) -> bool:
        """Whether the readings are positions of something that has a speed."""
        return self.order > 1 and not self.clock


_PHASE, _CLOCK_NOISES = ("phase", "frequency"), {"white_fm": 0, "random_walk_fm": 1}

# In the order in which a form should offer them.
PRESETS = {
    "auto": Preset(
        "Automatic",
        "The data chooses the model and the kinds of noise.",
        ("level",),  # until it has
        {"q": 0},
        follower="constant_velocity",
    ),
    "static": Preset(
        "Static",
        "The truth does not move, so all variation is the sensor's.",
        ("level",),
        {"q": 0},
        still=True,
        at_rest=True,
        follower="level",
    ),
    "level": Preset(
        "Level",
        "A value that wanders slowly, such as a temperature. One column per sensor.",
        ("level",),
        {"q": 0},
        behaviour="a level that wanders",
    ),
    "constant_velocity": Preset(
        "Constant velocity",
        "Positions of something that moves. One column per axis.",
        ("position", "velocity"),
        {"q": 1},
        behaviour="something that moves at a wandering speed",
    ),
    "constant_acceleration": Preset(
        "Constant acceleration",
        "Positions of something that manoeuvres. One column per axis.",
        ("position", "velocity", "acceleration"),
        {"q": 2},
        behaviour="something that moves with a wandering acceleration",
    ),
    "clock": Preset(
        "Clock",
        "A clock's phase error in seconds. One column per clock.",
        _PHASE,
        _CLOCK_NOISES,
        clock=True,
    ),
    "clock_ensemble": Preset(
        "Clock ensemble",
        "Clock 1 minus each other clock. One column per difference.",
        _PHASE,
        _CLOCK_NOISES,
        clock=True,
        differences=True,
    ),
    "imu": Preset(
        "IMU at rest",
        "Six columns: a gyro's three axes and an accelerometer's.",
        ("bias",),
        {"q": 0},
        at_rest=True,
        channels=("gyro_x", "gyro_y", "gyro_z", "accel_x", "accel_y", "accel_z"),
    ),
}
MOTIONS = tuple(name for name, preset in PRESETS.items() if preset.behaviour)  # fewest states first
# Stands in for a model given by matrices, so that its facts can be asked for like a preset's.
NO_PRESET = Preset("", "", (), {})


def highest_order(preset: str) -> int:
    """The order of the preset, or the highest among those that "auto" may choose."""
    return max(PRESETS[name].order for name in (MOTIONS if preset == "auto" else [preset]))


def presets_as_json() -> dict[str, Any]:
    """For the spec's schema, through which forms and file readers know them."""
    facts = ("order", "is_tracker", "differences", "channels")
    return {
        "x-choices": {name: [one.title, one.summary] for name, one in PRESETS.items()},
        "x-facts": {name: {k: getattr(one, k) for k in facts} for name, one in PRESETS.items()},
    }


class Term(NamedTuple):
    """Noise that is not white, or a mean that the noise is not centred on."""

    looks_like: str  # as a warning names it
    unit: str = ""  # of its variance, if it has one among the parameters
    mean: bool = False
    state: bool = True  # further states can stand for it; if not, only octave sums give it
    automatic: bool = True  # "auto" looks for it


TERMS = {
    "correlated": Term("correlated noise", "unit²"),
    "flicker": Term("flicker noise", "unit²", state=False),
    "quantization": Term("quantization noise", "unit²", state=False),
    "low_pass": Term("a filter in the sensor", state=False),
    "drift": Term("a steady drift", mean=True),
    "offset": Term("offsets between the sensors", mean=True, automatic=False),
    "input_bias": Term("a bias in the known input", mean=True, automatic=False),
}
MEANS = tuple(name for name, term in TERMS.items() if term.mean)
VARIANCES = tuple(name for name, term in TERMS.items() if term.unit)
AUTOMATIC = tuple(name for name, term in TERMS.items() if term.automatic)

# The price in deviance of each further state, and of each further parameter, when "auto" chooses.
# Chance gains that much in about 1% of records.
STATE_PRICE, PARAMETER_PRICE = 6.0, 7.0
