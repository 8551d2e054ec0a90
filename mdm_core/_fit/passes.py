"""Passes over a record, until the design weights of every part have converged."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from itertools import chain
from multiprocessing import cpu_count
from typing import NamedTuple, TypeVar

from mdm_core._arrays import Floats, overflow_allowed
from mdm_core._fit.record import OutOfOrder, Record
from mdm_core._inputs.samples import Samples
from mdm_core._steps.parts import Steps
from mdm_core._sums.tally import Tally
from mdm_core._sums.weights.design import design_near
from mdm_core._sums.weights.iteration import EXACT, Iteration
from mdm_core._sums.weights.one_pass import OnePass

_LONG = 4096  # samples from which a first pass as a stream saves more passes than it costs
_WORTH_THREADS = 2048  # samples in a chunk

_T = TypeVar("_T")


class _Shared(NamedTuple):
    """Some samples, and each part's steps once it has made them."""

    samples: Samples
    shares: dict[Iteration, tuple[Samples, Steps]]

    def feed(self, iteration: Iteration) -> None:
        if iteration not in self.shares:
            own = iteration.task.part.select(self.samples)
            self.shares[iteration] = own, iteration.task.part.steps(own)
        iteration.feed(*self.shares[iteration])


class _CoupledError(Exception):
    """A sample brought its own matrices, so the model cannot be split."""


def converge(
    record: Record,
    on_pass: Callable[[], object] | None,
    *,
    start: Floats | None = None,
    tolerance: float = EXACT,
    monitored: bool = True,
) -> list[Iteration]:
    """Return each part's finished iteration.

    Args:
        start: a guess at the whole model's α.
        tolerance: in standard errors.
        monitored: False for a trial fit, whose model is not going to be checked.
    """
    plan = record.plan

    def job(passes: _Passes) -> list[Iteration]:
        iterations = [
            Iteration(
                Tally.empty(task),
                None if start is None else design_near(task, start[task.part.parameters]),
                tolerance,
                record=plan.spec.method == "weighted",
                monitored=monitored,
                budget=record.budget / len(passes.tasks),
            )
            for task in passes.tasks
        ]
        # A trial fit is about the likelihood of one α, so it looks for no changes.
        adaptive = monitored and plan.spec.half_life == "auto"
        if adaptive or (start is None and plan.decay == 1):
            _start_as_stream(passes, iterations, adaptive=adaptive)
        passes.iterate(iterations)
        return iterations

    return _run(job, record, on_pass)


def stream_through(record: Record, on_pass: Callable[[], object] | None) -> list[OnePass]:
    """Return each part as a stream has it after the whole record."""
    return _run(lambda passes: passes.stream(list(map(OnePass, passes.tasks))), record, on_pass)


def _start_as_stream(passes: "_Passes", iterations: list[Iteration], *, adaptive: bool) -> None:
    """One pass as a stream ends near the answer, from any scale of data.

    Where it sees the noise change there is no one α to iterate to, and its answer stands.
    """
    tasks = [task.as_stream(adaptive) for task in passes.tasks]
    streams = [OnePass(task, monitored=adaptive) for task in tasks]
    passes.stream(streams, at_least=0 if adaptive else _LONG)
    for one, stream in zip(iterations, streams, strict=True):
        if stream.design is None:
            continue
        if (tally := stream.current()).has_changed:
            one.finish_with(tally, stream.design)
        else:
            one.start_from(tally.sums, stream.design)


def _run(
    job: Callable[["_Passes"], _T], record: Record, on_pass: Callable[[], object] | None
) -> _T:
    """Start the job over whenever the record turns out to be other than it assumed."""
    merged = False
    with ThreadPoolExecutor(cpu_count()) as pool:
        while True:
            try:
                return job(_Passes(record, pool, on_pass, merged=merged))
            except OutOfOrder:
                pass
            except _CoupledError:
                merged = True


class _Passes:
    """The parts share each reading of the record, and work on it side by side."""

    def __init__(
        self,
        record: Record,
        pool: ThreadPoolExecutor,
        on_pass: Callable[[], object] | None,
        *,
        merged: bool,
    ) -> None:
        self._record, self._pool, self._merged = record, pool, merged
        self._on_pass = on_pass or (lambda: None)
        self.tasks = [record.plan.whole_task] if merged else record.plan.tasks

    def stream(self, streams: list[OnePass], at_least: int = 0) -> list[OnePass]:
        """Feed the streams the record, unless it has fewer samples than `at_least`."""
        chunks, ahead, count = self._read(), [], 0
        while count < at_least and (samples := next(chunks, None)) is not None:
            ahead.append(samples)
            count += len(samples)
        for samples in chain(ahead, chunks) if count >= at_least else ():
            self._side_by_side([partial(_consume, each, samples) for each in streams], samples)
        self._on_pass()
        return streams

    def iterate(self, iterations: list[Iteration]) -> None:
        kept: list[_Shared] | None = None
        while True:  # once even with nothing to estimate: reading the record counts its samples
            active = [one for one in iterations if not one.done]
            for one in active:
                one.begin()
            seen, size = [], 0
            for chunk in kept or (_Shared(samples, {}) for samples in self._read()):
                self._side_by_side([partial(chunk.feed, one) for one in active], chunk.samples)
                size += sum(steps.nbytes for _, steps in chunk.shares.values())
                if size <= self._record.budget:
                    seen.append(chunk)
            kept = seen if size <= self._record.budget else None
            for one in active:
                one.end()
            self._on_pass()
            if all(one.done for one in active):
                return

    def _read(self) -> Iterator[Samples]:
        rows = min((task.part.chunk_rows for task in self.tasks), default=2**20)
        for samples in self._record.read():
            if samples.matrices and self._record.plan.is_split and not self._merged:
                raise _CoupledError
            for start in range(0, len(samples), rows):
                yield samples[start : start + rows]

    def _side_by_side(self, jobs: Sequence[Callable[[], None]], samples: Samples) -> None:
        """The kernels release the interpreter lock, so threads use every core."""
        if len(jobs) < 2 or len(samples) < _WORTH_THREADS:
            for job in jobs:
                job()
            return
        # The context carries the caller's means of cancelling.
        for future in [
            self._pool.submit(copy_context().run, overflow_allowed(job)) for job in jobs
        ]:
            future.result()


def _consume(stream: OnePass, samples: Samples) -> None:
    stream.consume(stream.task.part.select(samples))
