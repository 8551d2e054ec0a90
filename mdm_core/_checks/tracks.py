"""What there is to say of tracks: that they differ, are too short, or were too many."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdm_core._checks.notices import listed
from mdm_core._gathered import Gathered
from mdm_core._results import Notice
from mdm_core._sums.least_squares import solve
from mdm_core._sums.spread import inflation

# A factor on a variance. Among many tracks that are alike, chance stays below 1.5.
_CLEARLY_WIDER = 2.0
_ENOUGH_TRACKS = 20  # degrees of freedom, below which chance reaches that factor
_REMEDY = "If the noise goes with a size, give that as scale; fit kinds of object apart."


def track_findings(gathered: Gathered) -> Iterator[str]:
    if (tracks := gathered.timeline.tracks) is None:
        return
    if not any(tally.sums.counts[0] for tally in gathered.tallies):
        yield "No track is long enough yet: one counts once it has more readings than states."
    if names := _differing(gathered):
        yield (
            f"The tracks differ from each other in {listed(names)}. The values are their mean, "
            f"and the intervals allow for the differences. {_REMEDY}"
        )
    if tracks.unlinked:
        yield (
            f"{tracks.unlinked} samples could not be joined to their tracks: they came late, or "
            f"while {tracks.most_live} others were live, which is the limit. They count and bias "
            "nothing, but add no precision. A fit of a whole record joins them all."
        )


def for_tracks(gathered: Gathered, notice: Notice) -> Notice:
    """Reword a warning whose usual cause is not the likely one with tracks."""
    if (tracks := gathered.timeline.tracks) is None:
        return notice
    message, window = notice.message, gathered.plan.window or 0
    longest = np.count_nonzero(tracks.ages)
    if notice.code == "noise_changed":  # tracks follow each other in the sums
        message = (
            f"The size of the noise differs from track to track, or over time. {_REMEDY} "
            "To follow a change over time, set half_life to the samples of a few hundred tracks."
        )
    elif notice.code == "jumps":
        message += (
            " In a tracker's output, a jump is mostly a label that passed to another object. For "
            "the objects' own motion take `Q`, which only jumps of a few standard deviations raise."
        )
    elif notice.code == "window_too_short" and longest < min(window, len(tracks.ages)):
        message = f"No track is as long as the window of {window}. Leave it out."
    return replace(notice, message=message)


def _differing(gathered: Gathered) -> list[str]:
    names = []
    for tally in gathered.tallies:
        if tally.spread:
            inverse = solve(tally.sums.gram, tally.sums.moment, tally.part.known).inverse
            factor, freedom = inflation(tally.spread, inverse, gathered.plan.decay)
            limit = _CLEARLY_WIDER * max(_ENOUGH_TRACKS / freedom, 1) ** 0.5
            names += [tally.part.model.parameters[i].name for i in np.flatnonzero(factor > limit)]
    return names
