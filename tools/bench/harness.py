"""What the benchmarks share: a pool of processes, and a way to stop any solver once it has reached a target."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import loky


def parallel(function: Callable, tasks: Iterable[tuple]) -> list:
    """One task to a core, on one thread, so that every tool is timed alike."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    first = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})"
    with loky.ProcessPoolExecutor(env=threads, initializer=exec, initargs=(first,)) as pool:
        return list(pool.map(function, *zip(*tasks, strict=True)))


class _Ended(BaseException):
    """No solver catches this, as some would an Exception."""


def losses_until(solve: Callable, evaluate: Callable, target: float, budget: int) -> list[float]:
    """The loss of each call that `solve(function)` makes, until one is at most `target` or the budget is spent.

    `evaluate(point)` gives what the function returns, and its loss.
    """
    losses = []

    def function(point):
        value, loss = evaluate(point)
        losses.append(loss)
        if loss <= target or len(losses) == budget:
            raise _Ended
        return value

    with suppress(_Ended):
        solve(function)
    return losses
