"""Passes over a record, until the design weights of every part have converged."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from mdm_core._arrays import Floats, overflow_allowed
from mdm_core._fit.record import Record
from mdm_core._inputs.samples import Samples
from mdm_core._steps.steps import Steps
from mdm_core._sums.run import Run
from mdm_core._sums.weights.design import design_near
from mdm_core._sums.weights.iteration import EXACT, Iteration
from mdm_core._sums.weights.one_pass import OnePass

_LONG = 4096  # samples from which a first pass as a stream saves more passes than it costs
_WORTH_THREADS = 2048  # samples in a chunk


class _Chunk(NamedTuple):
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
    plan, merged = record.plan, False
    while True:
        tasks = [plan.whole_task] if merged else plan.tasks
        iterations = [
            Iteration(
                task,
                Run.empty(task),
                None if start is None else design_near(task, start[task.part.parameters]),
                tolerance,
                record=plan.spec.method == "weighted",
                monitored=monitored,
                budget=record.budget / len(tasks),
            )
            for task in tasks
        ]
        try:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                passes = _Passes(record, iterations, pool, on_pass, merged=merged)
                # A trial fit is about the likelihood of one α, so it looks for no changes.
                adaptive = monitored and plan.spec.half_life == "auto"
                if adaptive or (start is None and plan.decay == 1):
                    passes.stream(adaptive=adaptive)
                passes.iterate()
            return iterations
        except _CoupledError:
            merged = True


class _Passes:
    """The parts share each reading of the record, and work on it side by side."""

    def __init__(
        self,
        record: Record,
        iterations: list[Iteration],
        pool: ThreadPoolExecutor,
        on_pass: Callable[[], object] | None,
        *,
        merged: bool,
    ) -> None:
        self._record, self._iterations, self._pool = record, iterations, pool
        self._on_pass, self._merged = on_pass or (lambda: None), merged

    def stream(self, *, adaptive: bool) -> None:
        """Run the record as a stream, whose answer is within a standard error of the last pass's.

        Where the noise is seen to change there is no one α to iterate to, and this is the answer.
        """
        batches, ahead, count = self._read(), [], 0
        while count < _LONG and (samples := next(batches, None)) is not None:
            ahead.append(samples)
            count += len(samples)
        if adaptive or count >= _LONG:
            streams = [
                OnePass(replace(one.task, window=None, adaptive=adaptive), monitored=adaptive)
                for one in self._iterations
            ]
            for samples in chain(ahead, batches):
                self._side_by_side([partial(_consume, each, samples) for each in streams], samples)
            for one, stream in zip(self._iterations, streams, strict=True):
                if stream.design is None:
                    continue
                if (run := stream.current()).changed_at.any():
                    one.finish_with(run, stream.design)
                else:
                    one.start_from(run.sums, stream.design)
        self._on_pass()

    def iterate(self) -> None:
        kept: list[_Chunk] | None = None
        while True:  # once even with nothing to estimate: reading the record counts its samples
            active = [one for one in self._iterations if not one.done]
            for one in active:
                one.begin()
            seen, size = [], 0
            for chunk in kept or (_Chunk(samples, {}) for samples in self._read()):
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
        rows = min((one.task.part.chunk_rows for one in self._iterations), default=2**20)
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
