"""Running tests on other seeds.

Importing this adds SEED_SHIFT, from the environment, to the seed of every study. That changes the path of each search
and the runs of each noisy simulator. The data stay as they are.
"""

import functools
import os
import shutil
import warnings

import rootcal

shift = int(os.environ.get("SEED_SHIFT") or 0)
_begin = rootcal.Study.__init__


class Exactly(int):
    """A seed that is not shifted, because something stored was made with it."""


@functools.wraps(_begin)
def _begin_shifted(self, *arguments, seed=None, **options):
    _begin(self, *arguments, seed=seed + shift if type(seed) is int and seed >= 0 else seed, **options)


rootcal.Study.__init__ = _begin_shifted


def usually(test):
    """Mark a test of what a search does for most seeds, and not for all.

    If its own seed fails, it must pass on three of the next four. So a claim that holds nineteen times in twenty fails
    one run in 1,400, and one that never holds always fails. What must be true for every seed does not take this mark.
    """

    @functools.wraps(test)
    def on_seeds(**arguments):
        global shift
        first, failures = shift, []
        try:
            for tried in range(1, 6):
                try:
                    test(**arguments)
                except AssertionError as error:
                    failures.append(error)
                if len(failures) > 2:
                    failures[0].add_note(f"It failed on {len(failures)} of {tried} seeds.")
                    raise failures[0]
                if not failures or tried - len(failures) == 3:
                    break
                shift += 1000
                if folder := arguments.get("tmp_path"):
                    shutil.rmtree(folder)
                    folder.mkdir()
        finally:
            shift = first
        if failures:
            warnings.warn(f"{test.__name__} failed on {len(failures)} of {tried} seeds", stacklevel=1)

    return on_seeds
