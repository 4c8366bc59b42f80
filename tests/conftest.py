import gc

from tests.release.released import GC_THRESHOLD

gc.set_threshold(GC_THRESHOLD)
