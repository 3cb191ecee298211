"""Features without names. Users see their columns in the file, and tables also keep their numbers from 0."""

import warnings
from typing import Any

import pandas as pd

from gpuks._cli.files.dataset import Dataset


def _titles(dataset: Dataset) -> dict[int, str]:
    return {place: f"column {column}" for place, column in dataset.unnamed.items()}


def shown_names(dataset: Dataset) -> list[Any]:
    titles = _titles(dataset)
    return [titles.get(place, name) for place, name in enumerate(dataset.feature_names)]


def with_columns(table: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
    """A table that has the shown names, as it is written."""
    if not dataset.unnamed:
        return table
    places, names = {title: place for place, title in _titles(dataset).items()}, table["feature"].tolist()
    columns = pd.array([dataset.unnamed.get(places.get(name, -1)) for name in names], "Int64")
    table = table.assign(feature=pd.Series([places.get(name, name) for name in names], table.index, object))
    table.insert(table.columns.get_loc("auc") if "auc" in table else table.shape[1], "column", columns)
    return table


def typed_feature(text: str, dataset: Dataset) -> Any:
    """The shown name of the feature that a flag names. A bare number is a table's `feature`, or else its `column`."""
    names = shown_names(dataset)
    place = {str(name): place for place, name in enumerate(dataset.feature_names)}.get(text)
    if place is None:
        return f"column {text}" if f"column {text}" in names else text
    if place in dataset.unnamed:
        message = f"{text} is taken as the feature of that number from 0, which is {names[place]} of the file"
        warnings.warn(f"{message}; a column is named as in '{names[place]}'", stacklevel=1)
    return names[place]
