import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

from tlmtl.datasets import load_beijing, load_ccds, load_restaurant, load_student


def test_restaurant_equals_the_published_encoding(real_data):
    X, y = load_restaurant()
    assert dict(y.sizes) == {"restaurant": 130, "consumer": 138, "aspect": 3}
    assert y.count() == 3483
    mat = loadmat(real_data / "restaurant/RestaurantDataset.mat")
    visits = pd.read_csv(real_data / "restaurant/rating_final.csv").to_xarray()
    # The published encoding rounds positions to four decimals.
    np.testing.assert_allclose(X.sel(restaurant=visits["placeID"]), mat["X"][:44, ::3].T, rtol=0, atol=5.1e-5)
    ratings = y.sel(restaurant=visits["placeID"], consumer=visits["userID"], aspect=["overall", "food", "service"])
    np.testing.assert_array_equal(ratings.values.ravel() - 1, mat["Y"].ravel())
    assert X.sel(feature="cuisine=mexican").sum() == 28


def test_student_grades_stand_under_the_pupils_sex(real_data):
    X, y = load_student()
    assert (X.shape, y.shape) == ((1044, 38), (1044, 2, 3))
    pupils = pd.read_csv(real_data / "student/student-mat.csv", sep=";")
    np.testing.assert_array_equal(y.sel(sex="F", period="G2")[:395], pupils["G2"].where(pupils["sex"] == "F"))
    np.testing.assert_array_equal(X.sel(feature="internet=yes")[:395], pupils["internet"] == "yes")


def test_ccds_features_are_earlier_months_of_the_same_site(real_data):
    X, y = load_ccds(sites=[7, 3])
    series = loadmat(real_data / "ccds/climateP17.mat")["series"][1, 0][3]
    np.testing.assert_array_equal(y.sel(site="s003", variable="CH4"), series[2:])
    np.testing.assert_array_equal(X.sel(site="s003", feature="CH4_lag2"), series[:-2])


@pytest.mark.parametrize("sites", [[], [125], [-1], [1, 1], 5])
def test_ccds_refuses_sites_that_it_lacks(real_data, sites):
    with pytest.raises(ValueError, match="0 to 124"):
        load_ccds(sites=sites)


def test_beijing_is_unobserved_where_the_weather_has_a_gap(real_data):
    X, y = load_beijing()
    assert (X.shape, y.shape) == ((35064, 12, 12), (35064, 12, 6))
    assert X.notnull().all()
    hours = pd.read_csv(real_data / "beijing/PRSA_Data_Dongsi_20130301-20170228.csv")
    complete = hours.loc[:, "TEMP":"WSPM"].notna().all(axis=1)
    np.testing.assert_allclose(np.exp(y.sel(station="Dongsi", pollutant="O3")), hours["O3"].where(complete))
