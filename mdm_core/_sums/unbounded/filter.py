"""The arrays of the unbounded recursion. The letters are those of docs/method.md."""

from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from mdm_core._arrays import Bools, Fields, Floats
from mdm_core._jit import compiled, inlined
from mdm_core._sums.least_squares import Design, Sums
from mdm_core._sums.matrices import fill
from mdm_core._sums.unbounded.annihilate import Unfixed
from mdm_core._workspace import Workspace, array

_STATUS = np.dtype(
    [
        ("steps", "<i8"),  # since the last restart, not counting those with settled gains
        ("checks", "<i8"),  # those of them that had a residue
        ("readings", "<i8"),  # those of them that had a reading
        ("rank", "<i8"),  # how many directions are unfixed
        ("recent_rank", "<i8"),  # the same, as found from recent steps alone
        ("recent_age", "<i8"),  # how many steps those are; 0 to start again
        ("steady", "<i8"),  # equal steps in a row over which P and J have stood still
        ("interval", "<f8"),  # of the last step; NaN if it was like no other
    ]
)


class Filter(Workspace):
    """What is carried from one sample to the next. All zeros is the state after a restart."""

    SIZES: ClassVar[tuple[str, ...]] = ("n", "p", "pairs")
    status: Any = array("1", _STATUS)
    x: Floats = array("n")  # the state estimate
    xi: Floats = array("p n")  # what past residues say of its error, by parameter
    P: Floats = array("p n n")  # its error covariance per unit of each parameter
    C: Floats = array("pairs n n")  # covariances of ξ_i and ξ_j, for j ≤ i
    basis: Floats = array("n n")  # the unfixed directions, in its first rows
    recent_basis: Floats = array("n n")  # the same as found from recent steps alone
    J: Floats = array("p p")  # of the last step


class Step(Filter):
    """The filter, and beside it all that goes into its next step."""

    SIZES = ("n", "p", "pairs", "m", "d", "annihilation")
    d: int  # with `annihilation`, the third size of an `Unfixed` and its length
    # Copies of the sums and the design. In here, the compiler can see that nothing overlaps them.
    gram: Floats = array("p p")
    moment: Floats = array("p")
    scatter: Floats = array("p p")
    lagged: Floats = array("p")
    summed_level: Floats = array("p")
    counts: Floats = array("3")
    weights: Floats = array("p")
    level: Floats = array("p")
    centre: Floats = array("p")
    # The model.
    F: Floats = array("n n")
    Q: Floats = array("p n n")
    H: Floats = array("m n")
    R: Floats = array("p m m")
    prior: Floats = array("p n n")
    # The half that does not depend on the readings' values.
    present: Bools = array("m", np.bool_)
    next_status: Any = array("1", _STATUS)
    keep: Floats = array("n n")  # Π, which projects off the unfixed directions
    gain: Floats = array("n m")  # K∞
    rows: Floats = array("m m")  # combinations of channels that no unfixed direction reaches
    spare: Bools = array("m", np.bool_)  # which of those rows are in use
    predicted: Floats = array("p n n")  # P_i before the readings
    PH: Floats = array("p n m")
    S: Floats = array("p m m")  # covariance of the innovation
    PH0: Floats = array("n m")  # at the design weights
    S0: Floats = array("m m")
    Z: Floats = array("m m")  # whitens the innovation into residues; rows not in use are zero
    variance: Floats = array("m")  # of each residue before it was scaled; 1 where there is none
    spread: Floats = array("m")  # turns Zᵀ Z e into standard deviations; 0 without a residue
    K: Floats = array("n m")
    T: Floats = array("n n")
    TF: Floats = array("n n")
    ZHF: Floats = array("m n")
    Lambda: Floats = array("p m m")  # covariance of the residues
    Gamma: Floats = array("p n m")  # covariance of the new error with them
    Jk: Floats = array("p p")
    # The half that does.
    prediction: Floats = array("n")
    e: Floats = array("m")  # innovation
    residue: Floats = array("m")
    scores: Floats = array("m")  # each reading's residue, in standard deviations
    mu: Floats = array("p m")  # ZHF ξ_i
    b: Floats = array("p")
    # Scratch, named by its shape.
    n1: Floats = array("n")
    m1: Floats = array("m")
    nn: Floats = array("n n")
    nm: Floats = array("n m")
    mn: Floats = array("m n")
    mm: Floats = array("m m")
    # Last, because their sizes are never constants.
    unfixed_memory: Floats = array("annihilation")
    recent_memory: Floats = array("annihilation")


def new_filter(n: int, p: int) -> Filter:
    return Filter.zeros(n, p, p * (p + 1) // 2)


def with_present_names(stored: Fields) -> Fields:
    """A stored filter of format 2 says "shadow" for "recent"."""
    if "shadow" not in stored:
        return stored
    return stored | {"status": stored["status"].view(_STATUS), "recent_basis": stored["shadow"]}


@lru_cache(maxsize=256)
def step_sizes(n: int, m: int, p: int, k: int) -> tuple[int, ...]:
    return n, p, p * (p + 1) // 2, m, n + k, len(Unfixed.zeros(n, m, n + k).memory)


@inlined
def sums_in(s: Step) -> Sums:
    return Sums(s.gram, s.moment, s.scatter, s.lagged, s.summed_level, s.counts)


@inlined
def design_in(s: Step) -> Design:
    return Design(s.weights, s.level, s.centre)


@compiled
def restart(f: Step) -> None:
    """Forget the state. That costs a few samples' information and never adds bias."""
    status = f.status[0]
    status.steps = status.checks = status.readings = status.steady = status.recent_age = 0
    for a in range(len(f.x)):
        f.x[a] = 0.0
    fill(f.xi, 0.0)
    for pair in range(len(f.C)):
        fill(f.C[pair], 0.0)
