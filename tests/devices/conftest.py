from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

from tests.devices import stand_in


@pytest.fixture(scope="session")
def on_stand_in():
    """Call a module-level function in the one subprocess that has the stand-in device."""
    with ProcessPoolExecutor(1, get_context("spawn"), stand_in.install) as pool:
        yield lambda function, *args, **kwargs: pool.submit(function, *args, **kwargs).result()
