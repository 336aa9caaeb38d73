import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public instrument files and spectra."""
    folder = os.environ.get("P2XN_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set P2XN_DATA to the folder of public data (see CONTRIBUTING.md)")
    return Path(folder)
