"""Sharing the folds among threads, or among the workers of a joblib backend."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

from dar.design.problem import FoldProblem
from dar.estimators.penalized.grids import POINTS
from dar.estimators.penalized.tracing import PathSpec, Record, trace
from dar.runtime import current_call, running, thread_map
from dar.solver.objectives import RowObjective

# For each batch of folds, their records at each of some consecutive λ1.
_Turn = list[list[list[Record]]]


def records(
    folds: Sequence[FoldProblem], spec: PathSpec, *, is_watched: bool
) -> Iterator[list[Record]]:
    """For each λ1, the record of every fold. They are the same however the work is shared."""
    call, plan = current_call(), folds[0].problem.plan
    count = min(call.workers if call.is_requested or plan.repays_threads else 1, len(folds))
    batches = _batches(folds, count)
    if call.is_remote and len(folds) > 1:
        turns = _remote_turns(batches, spec, call.workers)
    elif spec.may_stop:  # The last λ cost the most, so few should be solved beyond the stop.
        turns = _local_turns(batches, spec, count, 1 if count == 1 else 3)
    elif plan.uses_gram and not is_watched:  # Then each fold's matrices stay in the cache.
        turns = _local_turns(batches, spec, count, len(spec.lambda1) + 1)
    else:
        turns = _local_turns(batches, spec, count, 2 * plan.longest_block)
    for turn in turns:
        # A batch that diverged is short, and so ends them all.
        for point in zip(*turn, strict=False):
            yield [record for batch in point for record in batch]
        if not all(turn) or len({len(part) for part in turn}) > 1:
            return


def _batches(folds: Sequence[FoldProblem], count: int) -> list[Sequence[FoldProblem]]:
    """Folds that read the same rows go together, so that one product checks them all."""
    columns = [
        f.objective.columns if isinstance(f.objective, RowObjective) else None for f in folds
    ]
    if columns[0] is None or any(each is not columns[0] for each in columns):
        return [[fold] for fold in folds]
    # Folds that are left over go singly to whichever worker is free. Each must then read all
    # columns for itself, which on a wide design costs more than an uneven share does.
    batched = len(folds) if folds[0].problem.plan.batches_evenly else len(folds) // count * count
    ends = [*(batched * i // count for i in range(count)), *range(batched, len(folds) + 1)]
    return [folds[start:end] for start, end in pairwise(ends)]


def _local_turns(
    batches: list[Sequence[FoldProblem]], spec: PathSpec, threads: int, length: int
) -> Iterator[_Turn]:
    def advance(tracer: Iterator[list[Record]]) -> list[list[Record]]:
        return list(islice(tracer, length))

    tracers = [trace(batch, spec) for batch in batches]
    while True:
        yield thread_map(advance, tracers) if threads > 1 else list(map(advance, tracers))


def _remote_turns(
    batches: list[Sequence[FoldProblem]], spec: PathSpec, workers: int
) -> Iterator[_Turn]:
    """A worker keeps no state, so it solves a whole grid, and starts again if that must grow."""
    import joblib

    done = 0
    for end in sorted({min(POINTS, len(spec.lambda1)), len(spec.lambda1)}):
        shortened = replace(spec, lambda1=spec.lambda1[:end])
        tasks = (joblib.delayed(_whole_trace)(batch, shortened) for batch in batches)
        # Asked for one worker, joblib would run the tasks here and not on the backend.
        yield [part[done:] for part in joblib.Parallel(max(workers, 2), max_nbytes=None)(tasks)]
        done = end


def _whole_trace(folds: Sequence[FoldProblem], spec: PathSpec) -> list[list[Record]]:
    with running(1):
        return list(trace(folds, spec))
