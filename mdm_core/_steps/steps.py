"""Steps: the model at each sample, linear in α. Every estimator reads these and nothing else."""

from typing import NamedTuple

from mdm_core._arrays import Bools, Floats, Ints


class Steps(NamedTuple):
    """N samples. Matrices stand in tables, so that a constant model stores each once."""

    z: Floats  # (N, m), NaN where a channel is missing
    drive: Floats  # (N, n), the known input's effect G u; (0, n) without one
    restart: Bools  # (N,), nothing is known of how the state got here
    interval: Floats  # (N,), equal for steps with equal matrices; NaN if they came with the sample
    move: Ints  # (N,), row of F, Q and G, which lead into the sample
    F: Floats  # (moves, n, n)
    Q: Floats  # (moves, p, n, n), process noise per unit of each parameter
    G: Floats  # (moves, n, k), directions of the unknown input; k is 0 without one
    variant: Ints  # (N,), row of H and R
    H: Floats  # (variants, m, n)
    R: Floats  # (variants, p, m, m), measurement noise per unit of each parameter
    prior: Floats  # (p, n, n), stationary covariance of the Gauss-Markov states; zero elsewhere
    diffuse: int  # how many leading states have no prior, and so must be annihilated
    track: Ints  # (N,), each sample's; (0,) without tracks

    @property
    def nbytes(self) -> int:
        return sum(getattr(field, "nbytes", 0) for field in self)
