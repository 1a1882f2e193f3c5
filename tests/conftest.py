import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data_folder():
    """The public benchmark data, which is not part of the repository."""
    folder = os.environ.get("PMOR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PMOR_DATA does not name the folder of benchmark data")
    return Path(folder)
