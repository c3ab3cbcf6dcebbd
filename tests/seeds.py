"""With SEED_SHIFT=n in the environment, importing this adds n to the seed of every study.

That changes the path of each search and the runs of each noisy simulator. The data stay as they are.
"""

import functools
import os

import rootcal

SHIFT = int(os.environ.get("SEED_SHIFT") or 0)
unshifted = rootcal.Study.__init__


@functools.wraps(unshifted)
def shifted(self, *arguments, seed=None, **options):
    is_seed = type(seed) is int and seed >= 0
    unshifted(self, *arguments, seed=seed + SHIFT if is_seed else seed, **options)


if SHIFT:
    rootcal.Study.__init__ = shifted
