import functools
import itertools
import subprocess
import sys

import fits
import numpy as np
import pytest

from tlmtl import TensorLSSVR, TensorLSSVRCV, inspection
from tlmtl.evaluation import rmse

pyplot = pytest.importorskip("matplotlib.pyplot")
pytestmark = [
    pytest.mark.usefixtures("off_screen"),
    pytest.mark.filterwarnings("error", "ignore:Every component is flat", "ignore:The best candidate"),
]

PICTURES = {
    "factors": lambda model, X, y, **ax: inspection.plot_factors(model, **ax),
    "one component": lambda model, X, y, **ax: inspection.plot_factors(model, "shop", component=1, **ax),
    "similarity": lambda model, X, y, **ax: inspection.plot_similarity(model, "shop", **ax),
    "errors": lambda model, X, y, **ax: inspection.plot_errors(y, model.predict(X), X["shop"], **ax),
    "tasks": lambda model, X, y, **ax: inspection.plot_similarity(model, **ax),
    "weights": lambda model, X, y, **ax: inspection.plot_factors(model, "feature", **ax),
    "curves": lambda model, X, y, **ax: inspection.plot_curves(model, **ax),
    "categories": lambda model, X, y, **ax: inspection.plot_curves(model, "kind", **ax),
    "dates": lambda model, X, y, **ax: inspection.plot_curves(model, "day", **ax),
    "importance": lambda model, X, y, **ax: inspection.plot_importance(model, **ax),
    "convergence": lambda model, X, y, **ax: inspection.plot_convergence(model, **ax),
    "predictions": lambda model, X, y, **ax: inspection.plot_predictions(y, model.predict(X), **ax),
}


@functools.cache
def with_shops(count):
    X, y = fits.sales(max(8 * count, 100), count)
    return TensorLSSVR(fits.TASKS, kernel="linear", rank=2, n_init=1, max_iter=4, random_state=0).fit(X, y), X, y


def names(ax, side="y"):
    return [label.get_text() for label in getattr(ax, f"get_{side}ticklabels")()]


@pytest.mark.parametrize("fit", [fits.on_table, fits.collapsed])
@pytest.mark.parametrize("picture", PICTURES)
def test_each_picture_draws_on_the_given_axes(picture, fit):
    figure, ax = pyplot.subplots()
    assert PICTURES[picture](fit(), *fits.sales(), ax=ax) is ax
    figure.draw_without_rendering()  # "sales $_$" is no formula, so this raises if it is read as one
    assert ax.has_data()
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize("count", [3, 138, 3000])
@pytest.mark.parametrize("picture", list(PICTURES)[:4])
def test_labels_are_as_typed_and_neither_overlap_nor_leave_the_figure(picture, count):
    model, X, y = with_shops(count)
    ax = PICTURES[picture](model, X, y)
    ax.figure.draw_without_rendering()
    assert set(names(ax)) <= set(X["shop"])
    assert len(names(ax)) == 3 if count == 3 else f"{len(names(ax))} of {count:,} named" in ax.get_ylabel()
    assert not any(label.get_parse_math() for label in ax.get_yticklabels())
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.pairwise(labels))
    assert all(ax.figure.bbox.contains(*corner) for corner in ax.get_tightbbox().corners())


def test_heat_maps_show_each_value_at_its_labels(backend):
    model = fits.on_table()
    ax = inspection.plot_factors(model, "shop")
    expected = inspection.canonical_factors(model).shop_factor.sel(shop=names(ax))
    np.testing.assert_allclose(ax.images[0].get_array(), expected)
    ax = inspection.plot_similarity(model, "shop")
    expected = inspection.label_similarity(model, "shop").sel(shop=names(ax), other_shop=names(ax, "x"))
    np.testing.assert_allclose(ax.images[0].get_array(), expected)


def test_reordered_rows_keep_their_labels():
    model = with_shops(138)[0]
    factor = inspection.canonical_factors(model).shop_factor
    ax = inspection.plot_factors(model, "shop")
    np.testing.assert_allclose(ax.images[0].get_array()[ax.get_yticks()], factor.sel(shop=names(ax)))
    ax = inspection.plot_factors(model, "shop", component=1)
    np.testing.assert_allclose(ax.lines[-1].get_xdata()[ax.get_yticks()], factor.sel(shop=names(ax), component=1))


def test_errors_are_each_tasks_rmse_worst_first():
    data = fits.simulation()
    predicted = fits.on_grid().predict(data.X_test)
    ax = inspection.plot_errors(data.y_test, predicted, data.tasks)
    expected = rmse(data.y_test, predicted, by=data.tasks).to_series().sort_values(ascending=False)
    assert names(ax) == [" / ".join(task) for task in expected.index]
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), expected)


def test_errors_of_a_sparse_grid_are_drawn_without_the_grid():
    model, X, y = fits.sparse()
    assert "of 3,000 named" in inspection.plot_errors(y, model.predict(X), X[["a", "b", "c"]]).get_ylabel()


def test_predictions_are_matched_by_label():
    _, y = fits.sales(30)
    ax = inspection.plot_predictions(y.mask(y.index == 0), 2 * y[::-1])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), np.column_stack([y, 2 * y])[1:])


def test_ratings_get_violins_and_many_cells_a_density():
    ratings = np.arange(90.0) % 3
    assert inspection.plot_predictions(ratings, ratings / 2).lines[0].get_ydata().tolist() == [0, 0.5, 1]
    many = np.linspace(0, 1, 6000)
    assert inspection.plot_predictions(many, many**2).collections[0].get_array().sum() == 6000


def test_the_search_surface_shows_the_best_error_at_each_place():
    data = fits.simulation()
    search = TensorLSSVRCV(data.tasks, kernel="linear", rank=[1, 2], C=[0.1, 1, 10], cv=2, random_state=0)
    results = search.fit(data.X, data.y).cv_results_
    ax = inspection.plot_search(search)
    assert (ax.get_xlabel(), ax.get_ylabel(), names(ax)) == ("C", "rank", ["1", "2"])
    assert ax.lines[0].get_xydata().tolist() == [[search.best_params_["C"], search.best_params_["rank"] - 1]]
    marks = inspection.plot_search(search, "rank", "kernel").collections[0]
    np.testing.assert_allclose(sorted(marks.get_array()), sorted(results.rmse.groupby("rank").min()))
    with pytest.raises(ValueError, match="has a gamma"):
        inspection.plot_search(search, y="gamma")


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (inspection.plot_search, TypeError, "Fit a TensorLSSVRCV"),
        (lambda model: inspection.plot_factors(model, "feature"), ValueError, "plot_importance"),
        (lambda model: inspection.plot_factors(model, "shops"), ValueError, "Did you mean 'shop'"),
        (lambda model: inspection.plot_factors(model, component=2), ValueError, "from 0 to 1"),
        (lambda model: inspection.plot_curves(model, "price", components=[-1]), ValueError, "from 0 to 1"),
        (lambda model: inspection.plot_convergence(model, "loss"), ValueError, "'objective', 'rmse'"),
    ],
)
def test_a_picture_that_cannot_be_drawn_leaves_no_figure(draw, error, message):
    with pytest.raises(error, match=message):
        draw(fits.on_table("rbf"))
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for draw in PICTURES.values():
        with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
            draw(fits.on_table(), *fits.sales())


def test_importing_the_module_does_not_import_matplotlib():
    code = "import sys, tlmtl.inspection; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
