import warnings

import pytest


@pytest.fixture
def sm():
    """statsmodels, which warns of its own starting values and searches."""
    module = pytest.importorskip("statsmodels.api")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="statsmodels")
        yield module


@pytest.fixture
def macro(sm):
    """Quarterly figures of the United States, 1959 to 2009."""
    return sm.datasets.macrodata.load_pandas().data
