"""Running a check on many seeds, from the command line."""

import gc
import logging
import sys
import time
import traceback
import warnings
from collections import Counter
from contextlib import nullcontext

import pypsa
from helpers import NEW_PYPSA


def string_dtype_of(seed):
    """Give every other seed the string dtype that PyPSA 2.0 will keep."""
    if not NEW_PYPSA:
        return nullcontext()
    return pypsa.option_context("api.legacy_string_dtype", bool(seed % 2))


def run_seeds(check, first, count):
    """Print how each seed ends and a tally, and exit with 1 if any has failed."""
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    gc.freeze()
    gc.set_threshold(200_000)
    tally = Counter()
    for seed in range(first, first + count):
        start = time.perf_counter()
        try:
            outcome = check(seed)
        except Exception as error:  # noqa: BLE001
            place = traceback.extract_tb(error.__traceback__)[-1]
            outcome = "FAULT"
            print(seed, f"{place.filename}:{place.lineno}", repr(error), file=sys.stderr)
        print(seed, f"{time.perf_counter() - start:.1f} s", outcome, flush=True)
        tally.update(outcome if isinstance(outcome, list) else [outcome])
    for outcome, times in tally.most_common():
        print(f"{times:6} {outcome}")
    sys.exit(bool(tally["FAULT"]))
