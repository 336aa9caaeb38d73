import pytest

from tests.devices import stand_in


@pytest.fixture(scope="session")
def on_stand_in():
    """Call a module-level function in the one subprocess that has the stand-in device."""
    with stand_in.subprocess() as pool:
        yield lambda function, *args, **kwargs: pool.submit(function, *args, **kwargs).result()
