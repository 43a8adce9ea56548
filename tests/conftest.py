import gc
import signal

import pytest

from pyomo_ddnorm.numerics.plain import ALLOWANCE

ALLOWANCE.close()  # or a kernel that is not cached would be tested only as plain Python


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests stay to the end, so no collection need look at them


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A background shell starts its programs with SIGINT ignored, and children inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
