"""Which of a config's tables the first release read wrongly, so that its results are not taken as fresh.

Each function returns phrases that follow "it". A table that is now refused raises LyapxError.
"""

from pathlib import Path

import numpy as np

from lyapx.files.catalogues import absorber_column_names, absorber_rows
from lyapx.files.config import Config
from lyapx.files.cuts import read_selection, read_templates
from lyapx.files.models import flux_power
from lyapx.files.power_tables import read_linear_power, read_p1d
from lyapx.files.tables import read_cells
from lyapx.maths.preparation.identity import PLACEHOLDER_IDS
from lyapx.maths.units import Array

# It took the first of these that was present for the absorber's redshift.
_REDSHIFTS_IT_KNEW = {"Z_DLA", "ZDLA", "Z_DLA_RSD"}
_REDSHIFTS_IT_MISSED = {"Z_ABS", "ZABS", "Z_ABSORBER", "DLA_Z"}


def misread_for_project(config: Config, forest_ids: Array | None = None) -> list[str]:
    """Its mistakes in the cuts and weights. With the run's `forest_ids`, those that touched a forest."""
    read_selection(config)
    read_templates(config)
    mistakes = []
    if (catalogue := config.cuts.dla_catalogue) is not None:
        names, rows = set(absorber_column_names(catalogue)), absorber_rows(catalogue)
        if forest_ids is not None:
            rows = rows[np.isin(rows["id"], forest_ids)]
        if "Z" in names and names & _REDSHIFTS_IT_MISSED and not names & _REDSHIFTS_IT_KNEW:
            mistakes.append("took the quasar's Z for the absorber's in cuts.dla_catalogue")
        if np.isin(rows["id"], PLACEHOLDER_IDS).any():
            mistakes.append("matched the placeholder IDs in cuts.dla_catalogue")
        if len(np.unique(rows)) < len(rows):
            mistakes.append("counted the repeated rows of cuts.dla_catalogue twice")
    if isinstance(path := config.weights.p1d, Path) and _differs(path, ("z", "k", "p"), read_p1d(path)):
        mistakes.append("mistook the units or columns of weights.p1d")
    return mistakes


def misread_for_convert(config: Config) -> list[str]:
    """Its mistakes in the model."""
    if not isinstance(path := config.model.linear_power, Path):
        return []
    flux_power(config.model, warn=False)
    k, power, _ = read_linear_power(path)
    return (
        ["mistook the units or columns of model.linear_power"]
        if _differs(path, ("k", "p"), (k, power))
        else []
    )


def _differs(path: Path, names: tuple[str, ...], right: tuple[Array, ...]) -> bool:
    """It took the columns with exactly these names, or else the first ones, and converted nothing."""
    table = read_cells(path)
    named = set(names) <= set(table.names)
    columns = [table.names.index(name) if named else place for place, name in enumerate(names)]
    return not np.array_equal(np.sort([table.numbers(column) for column in columns]), np.sort(right))
