import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxkf.support.inputs import as_array

MASKED = np.ma.masked_equal([1, -9999, 2], -9999)
DAYS = pd.date_range("2024-01-01", periods=3)


@pytest.mark.parametrize(
    "rows",
    [
        [MASKED, MASKED],
        ([MASKED], [[1, np.nan, 2]]),
        [list(MASKED), [1, None, 2]],
        [pd.Series([1, pd.NA, 2], dtype="Int64"), MASKED],
    ],
)
def test_gaps_survive_in_lists(rows):
    assert_array_equal(as_array("y", rows).reshape(2, 3), [[1, np.nan, 2]] * 2)


@pytest.mark.parametrize(
    "value",
    [
        np.timedelta64(500, "ms"),
        [np.timedelta64(1, "s"), 2.0],
        datetime.timedelta(seconds=1),
        pd.Timedelta("1s"),
        DAYS,
        DAYS - DAYS[0],
        pd.Series(DAYS.tz_localize("UTC")),
        pd.DataFrame({"day": DAYS, "flow": [1.0, 2, 3]}),
        pd.DataFrame({"day": DAYS.tz_localize("UTC"), "flow": [1.0, 2, 3]}),
        np.ma.masked_array(DAYS.to_numpy()),
    ],
)
def test_dates_and_durations_are_not_taken_for_numbers(value):
    with pytest.raises(ValueError, match=r"dt holds dates or durations.*np\.timedelta64"):
        as_array("dt", value)
