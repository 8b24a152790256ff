import numpy as np
import pytest
import sklearn
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.preprocessing import PolynomialFeatures

from tlmtl import TensorLSSVR, load


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kernel", [Nystroem(n_components=5), RBFSampler(n_components=5), PolynomialFeatures()], ids=str
)
def test_a_loaded_model_predicts_while_scikit_learn_gives_data_frames(kernel, tmp_path):
    X = np.random.default_rng(0).normal(size=(20, 2))
    with sklearn.config_context(transform_output="pandas"):
        model = TensorLSSVR(kernel=kernel, rank=1, n_init=1, random_state=0).fit(X, X[:, 0])
        model.save(tmp_path / "model.nc")
        np.testing.assert_allclose(load(tmp_path / "model.nc").predict(X), model.predict(X), rtol=0, atol=1e-12)
