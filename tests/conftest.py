import gc
import logging
import signal

import pytest
from helpers import NEW_PYPSA
from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    phases=[Phase.generate],
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("needs_new_pypsa") and not NEW_PYPSA:
        pytest.skip("the reference is PyPSA 1.4")


@pytest.fixture(autouse=True)
def _quiet_dependencies(caplog):
    caplog.set_level(logging.ERROR)


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_works():
    # A shell starts a background job with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    # PyPSA's copies make many objects, and each collection would also walk all imported modules.
    gc.freeze()
    gc.set_threshold(50_000)
