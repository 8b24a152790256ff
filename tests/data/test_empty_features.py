"""A column without any value says nothing about its type."""

import numpy as np
import pandas as pd
import pytest

from tlmtl.data.features import Encoder, RawFeatures


def raw(note, dtype=object):
    frame = pd.DataFrame({"x": [1.0, 2], "note": pd.Series(note, dtype=dtype)})
    return RawFeatures(frame, frame.columns, named=True)


@pytest.mark.parametrize("dtype", [object, "string"])
@pytest.mark.parametrize("later", [["late", None], [1.5, 2]])
def test_a_text_column_that_was_empty_in_training_has_no_effect(dtype, later):
    encoder = Encoder.learn(raw([None, None], dtype), allow_missing=True)
    with pytest.warns(UserWarning, match="'note' has categories unseen"):
        assert encoder.encode(raw(later)).tolist() == [[1], [2]]


def test_a_column_of_numbers_may_be_all_none_later():
    encoder = Encoder.learn(raw([1.5, 2], float), allow_missing=True)
    assert np.isnan(encoder.encode(raw([None, None]))[:, 1]).all()
