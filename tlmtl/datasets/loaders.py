"""Public data sets as labelled arrays in the grid form. NaN in y marks a cell that nobody observed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import loadmat

from tlmtl.datasets.sources import fetch, fetch_folder

# Feature name: (column of geoplaces2.csv, the values that make it 1), in the order of Romera-Paredes et al. (2013).
_RESTAURANT_INDICATORS = {
    "alcohol=none": ("alcohol", ["No_Alcohol_Served"]),
    "alcohol=wine_beer": ("alcohol", ["Wine-Beer"]),
    "alcohol=full_bar": ("alcohol", ["Full_Bar"]),
    "dress=formal": ("dress_code", ["formal"]),
    "accessibility=none": ("accessibility", ["no_accessibility"]),
    "accessibility=partial": ("accessibility", ["partially"]),
    "accessibility=complete": ("accessibility", ["completely"]),
    "price=low": ("price", ["low"]),
    "price=medium": ("price", ["medium"]),
    "price=high": ("price", ["high"]),
    "ambience=familiar": ("Rambience", ["familiar"]),
    "franchise": ("franchise", ["t"]),
    "area=open": ("area", ["open"]),
    "smoking=none": ("smoking_area", ["none", "not permitted"]),
    "smoking=bar_only": ("smoking_area", ["only at bar"]),
    "smoking=section": ("smoking_area", ["section"]),
    "smoking=permitted": ("smoking_area", ["permitted"]),
    "services=internet": ("other_services", ["Internet"]),
    "services=variety": ("other_services", ["variety"]),
}
_CUISINES = [
    *("Italian", "Mexican", "Fast_Food", "Burgers", "International", "Cafeteria", "Cafe-Coffee_Shop", "Contemporary"),
    *("Japanese", "Seafood", "Chinese", "Bar", "Bar_Pub_Brewery", "Pizzeria", "Mediterranean", "American", "Family"),
    *("Breakfast-Brunch", "Bakery", "Regional", "Vietnamese", "Armenian", "Game"),
]
_ASPECTS = {"rating": "overall", "food_rating": "food", "service_rating": "service"}
_PERIODS = ["G1", "G2", "G3"]
_POLLUTANTS = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3"]
_COMPASS = ["N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE", "S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW"]


def load_restaurant() -> tuple[xr.DataArray, xr.DataArray]:
    """Load the Restaurant & Consumer ratings (Ponce Medellín and González Serna, UCI 232, CC BY 4.0).

    Returns
    -------
    X : DataArray (restaurant: 130, feature: 44)
        Position, indicators of the restaurant's amenities, and its cuisines.
    y : DataArray (restaurant: 130, consumer: 138, aspect: 3)
        3,483 ratings of 0, 1 or 2.
    """
    places = pd.read_csv(fetch("restaurant/geoplaces2.csv"), encoding="latin-1", index_col="placeID").sort_index()
    cuisines = pd.read_csv(fetch("restaurant/chefmozcuisine.csv")).groupby("Rcuisine")["placeID"]
    features = places[["latitude", "longitude"]].assign(
        **{name: places[column].isin(values) for name, (column, values) in _RESTAURANT_INDICATORS.items()},
        **{f"cuisine={name.lower()}": places.index.isin(cuisines.get_group(name)) for name in _CUISINES},
    )
    ratings = pd.read_csv(fetch("restaurant/rating_final.csv"), index_col=["placeID", "userID"]).sort_index()
    ratings = ratings.rename(columns=_ASPECTS).rename_axis(["restaurant", "consumer"])
    return _grid(features.rename_axis("restaurant"), "feature", "X"), _grid(ratings, "aspect", "rating")


def load_student() -> tuple[xr.DataArray, xr.DataArray]:
    """Load the Student Performance grades (Cortez and Silva, UCI 320, CC BY 4.0).

    A record is one pupil in one subject: mathematics first, then Portuguese.

    Returns
    -------
    X : DataArray (record: 1044, feature: 38)
        Family, school and habits; each text column becomes indicators of all its values but the first.
    y : DataArray (record: 1044, sex: 2, period: 3)
        Grades from 0 to 20, observed under the pupil's own sex.
    """
    records = pd.concat([pd.read_csv(path, sep=";") for path in fetch_folder("student")], ignore_index=True)
    records = records.rename_axis("record")
    features = pd.get_dummies(records.drop(columns=["sex", *_PERIODS]), prefix_sep="=", drop_first=True)
    return _grid(features, "feature", "X"), _grid(records.set_index("sex", append=True)[_PERIODS], "period", "grade")


def load_ccds(sites: Sequence[int] = (0, 1, 2, 3, 4)) -> tuple[xr.DataArray, xr.DataArray]:
    """Load the Comprehensive Climate data (Lozano et al. 2009), to predict a month from the two before it.

    Each site has its own inputs, so fit with ``tasks=["site", "variable"]``.

    Parameters
    ----------
    sites : sequence of int
        Which of the sites 0 … 124 to load. The paper uses five, and does not say which.

    Returns
    -------
    X : DataArray (month: 154, site, feature: 34)
        Every variable at that site, one and two months earlier.
    y : DataArray (month: 154, site, variable: 17)
        Each series is standardised.
    """
    mat = loadmat(fetch("ccds/climateP17.mat"))
    variables = [str(cell.item()) for cell in mat["names"].ravel()]
    series = np.stack(list(mat["series"].ravel())).T  # month, site, variable
    n_months, n_sites, _ = series.shape
    chosen = np.asarray(sites)
    if chosen.ndim != 1 or not 0 < len(chosen) == len(set(chosen) & set(range(n_sites))):
        raise ValueError(f"sites must list distinct numbers from 0 to {n_sites - 1}; got {sites!r}.")
    chosen = chosen.astype(int)
    series = series[:, chosen]
    rows = [("month", np.arange(2, n_months)), ("site", [f"s{site:03d}" for site in chosen])]
    lagged = [f"{variable}_lag{lag}" for lag in (1, 2) for variable in variables]
    X = xr.DataArray(np.concatenate([series[1:-1], series[:-2]], axis=2), [*rows, ("feature", lagged)], name="X")
    return X, xr.DataArray(series[2:], [*rows, ("variable", variables)], name="climate")


def load_beijing() -> tuple[xr.DataArray, xr.DataArray]:
    """Load the Beijing Multi-Site Air Quality data (Song Chen, UCI 501, CC BY 4.0).

    Each station has its own weather, so fit with ``tasks=["station", "pollutant"]``. Where a station's weather has
    a gap, y is unobserved and X repeats the last reading: no fit learns from that hour, and all hours can be predicted.

    Returns
    -------
    X : DataArray (time: 35064, station: 12, feature: 12)
        The year, five weather readings, and the sine and cosine of wind direction, hour and season.
    y : DataArray (time: 35064, station: 12, pollutant: 6)
        2.4 million natural logarithms of concentrations in µg/m³.
    """
    hours = pd.concat([pd.read_csv(path) for path in fetch_folder("beijing")], ignore_index=True)
    hours["time"] = pd.to_datetime(hours[["year", "month", "day", "hour"]])
    turns = {
        "wind": hours["wd"].map({point: i / len(_COMPASS) for i, point in enumerate(_COMPASS)}),
        "hour": hours["hour"] / 24,
        "season": (hours["time"] - hours["time"].min()).dt.days / 365.25,
    }
    features = hours[["year", "TEMP", "PRES", "DEWP", "RAIN", "WSPM"]].copy()
    for name, turn in turns.items():
        features[f"{name}_sin"] = np.sin(2 * np.pi * turn)
        features[f"{name}_cos"] = np.cos(2 * np.pi * turn)
    targets = np.log(hours[_POLLUTANTS]).mask(features.isna().any(axis=1), axis=0)
    features.index = targets.index = pd.MultiIndex.from_frame(hours[["time", "station"]])
    filled = features.groupby("station").ffill()
    return _grid(filled, "feature", "X"), _grid(targets, "pollutant", "log_concentration")


def _grid(frame: pd.DataFrame, columns: str, name: str) -> xr.DataArray:
    """One dimension for each level of the index, then one for the columns."""
    return frame.astype(float).to_xarray().to_dataarray(columns, name).transpose(..., columns)
