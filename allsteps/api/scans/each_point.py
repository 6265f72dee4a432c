"""Do some work at every point of a scan: several points at a time, on one pool of workers."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from itertools import chain, islice
from typing import Generic, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

from allsteps.api.scans.messages import PointMessages
from schemas.archive.filesystem import NoSpaceError
from schemas.archive.merging import DuplicateRunsError
from schemas.errors import AllstepsError, DamageError, listing
from schemas.parallel import Pool, Progress, first_done

R = TypeVar("R")

# Each point under way holds a thread of this process, and a lock on its archive.
_MOST_AT_ONCE = 32
# So many points, spread over the scan, go first. If they all fail, the rest are not tried.
_TRIED_FIRST = 8


class PointsDone(NamedTuple, Generic[R]):
    """Both in the order of the points."""

    results: list[R]
    failures: dict[str, AllstepsError]


class _Share(Pool):
    """What one point sees of the pool. With many points left, it need not split up its runs."""

    def __init__(self, pool: Pool, points: int) -> None:
        super().__init__(pool.local_workers)
        self._pool, self.points = pool, points

    @property
    def workers(self) -> int:
        return math.ceil(self._pool.workers / max(1, self.points))

    def share(self, task: Callable[..., R]) -> Callable[..., Future[R]]:
        return self._pool.share(task)


def each_point(
    labels: Sequence[str],
    work: Callable[[int, Pool, Progress], R],
    pool: Pool,
    on_progress: Callable[[float], None],
    messages: PointMessages,
    in_turn: bool,
    project: Callable[[list[R], int], None],
) -> PointsDone[R]:
    """`work` gets the number of a point. One that fails does not keep the others from finishing.

    With `in_turn`, one point is done at a time, and has all the workers. If there are many points,
    `project` gets the first few results, and how many points are still to do.
    """
    count, most = len(labels), 1 if in_turn else _MOST_AT_ONCE
    first = {i * (count - 1) // (_TRIED_FIRST - 1) for i in range(_TRIED_FIRST)}
    waiting = chain(sorted(first), (i for i in range(count) if i not in first))
    results: dict[int, R] = {}
    failures: dict[int, AllstepsError] = {}
    running: dict[Future[R], int] = {}
    under_way: dict[int, float] = {}
    share = _Share(pool, 1)

    def report(point: int, fraction: float) -> None:
        under_way[point] = fraction
        on_progress((len(results) + len(failures) + sum(under_way.copy().values())) / count)

    def attempt(point: int) -> R:
        def progress(phase: str) -> Callable[[float], None]:
            return lambda fraction: None if phase == "pilot" else report(point, fraction)

        with messages.at(point, labels[point]):
            return work(point, share, progress)

    # The limit is the process's, so points that each set and restored it would undo each other's.
    with threadpool_limits(1, user_api="blas"), Pool(most) as threads:
        submit = threads.share(attempt)
        while len(results) + len(failures) < count and not first <= failures.keys():
            share.points = min(pool.workers, most, count - len(results) - len(failures))
            for point in islice(waiting, max(0, share.points - len(running))):
                running[submit(point)] = point
            future = first_done(running)
            assert future is not None
            point = running.pop(future)
            under_way.pop(point, None)
            if _is_of_one_point(error := future.exception()):
                # Without its traceback, which holds on to the whole archive.
                failures[point] = AllstepsError(str(error))
            else:
                results[point] = future.result()
                if len(results) == _TRIED_FIRST < count:
                    project(list(results.values()), count - len(results) - len(failures))
            on_progress((len(results) + len(failures)) / count)
    if first <= failures.keys():
        raise _common_failure({labels[i]: failures[i] for i in sorted(first)})
    return PointsDone(
        [results[i] for i in sorted(results)], {labels[i]: failures[i] for i in sorted(failures)}
    )


def _is_of_one_point(error: BaseException | None) -> bool:
    """Trouble with the disk or the files says nothing of the point, and must be put right."""
    if isinstance(error, NoSpaceError | DamageError | DuplicateRunsError):
        return False
    return isinstance(error, AllstepsError) and not isinstance(error.__cause__, OSError)


def _common_failure(failures: dict[str, AllstepsError]) -> AllstepsError:
    (label, error), *_ = failures.items()
    if len(failures) > 1 and all(str(other) == str(error) for other in failures.values()):
        return error
    each = f"Each of the {len(failures)} points tried failed. " * (len(failures) > 1)
    return AllstepsError(f"{each}At {label}: {error}")


def failure_text(failures: dict[str, AllstepsError]) -> str:
    (label, error), *others = failures.items()
    return f"At {label}: {error}" + (
        f" The others that failed are {listing(label for label, _ in others)}." * bool(others)
    )
