"""`cma_neuro.region_betas`: a trial table from single-trial beta images."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cma_neuro.config.docstrings import fill_doc, option_entries
from cma_neuro.config.options import CheckOptions, RegionOptions, TableOptions
from cma_neuro.errors import UsageError
from cma_neuro.first_level.beta_images import ImagesRecord, ImageTrials
from cma_neuro.io.columns import match_name, try_numbers
from cma_neuro.io.tables import read_table
from cma_neuro.regions.catalogue import require_regions
from cma_neuro.settings import RegionSettings


@fill_doc(
    RegionOptions,
    labels=option_entries(TableOptions, ["participant", "session", "run"]),
    accept=option_entries(CheckOptions),
)
def region_betas(
    trials: pd.DataFrame | str | Path,
    image_column: str,
    atlas: Any = None,
    rois: Mapping[str, str | Path] | None = None,
    *,
    atlas_labels: str | Path | None = None,
    atlas_threshold: float | None = None,
    region_space: str | None = None,
    brain_mask: str | Path | None = None,
    min_coverage: float = 0.5,
    participant: str | None = "participant",
    session: str | None = "session",
    run: str | None = "run",
    accept: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Add to a table of trials each region's beta, from each trial's image.

    The images may come from SPM, FSL, AFNI, GLMsingle or anywhere else: 3D or 4D NIfTI, Analyze
    pairs, AFNI's own format, MGH, CIFTI or GIFTI. Each file is read once.

    Parameters
    ----------
    trials : pandas.DataFrame or path
        One row per trial. A path may be a TSV, CSV or xlsx file.
    image_column : str
        The column that names each trial's image. A cell is a path, or ``path,N`` for volume N
        from 1, as in SPM, or ``path[N]`` from 0, as in AFNI. Rows that name one 4D file take its
        volumes in order. A relative path starts from the table's folder, or for a DataFrame from
        the working directory.
    {options}
    {labels}
    {accept}

    Returns
    -------
    pandas.DataFrame
        `trials`, with a column for each region: its voxels' mean, or a signature's weighted sum.
        That is NaN for a trial without an image, and where too few voxels have data.
        ``attrs["coverage"]`` has the lowest share of each region, or of a signature's absolute
        weight, that an image covers.

    Raises
    ------
    MissingInputError
        If an image or a region's file does not exist.
    DataError
        If an image is damaged, its volumes do not match its rows, or a check stops.
    UsageError
        If an argument is wrong.

    See Also
    --------
    cma_neuro.fit : Analyse the table. It takes the atlas's regions as the background.

    Notes
    -----
    The table's last column, ``cma_regions_...``, tells `fit` which columns are regions, and which
    of them overlap or are signatures. Keep it when you merge, join or save the table.

    Examples
    --------
    >>> import tempfile
    >>> import nibabel as nib
    >>> import numpy as np
    >>> import pandas as pd
    >>> import cma_neuro
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     betas = np.ones((5, 5, 5, 1)) * [0.5, 2.0]
    ...     nib.save(nib.Nifti1Image(betas, np.eye(4)), f"{folder}/betas.nii")
    ...     trials = pd.DataFrame({"rating": [3, 7], "image": f"{folder}/betas.nii"})
    ...     table = cma_neuro.region_betas(trials, "image", rois={"insula": "sphere:2,2,2,2"})
    >>> table["insula"].tolist()
    [0.5, 2.0]
    """
    settings = RegionSettings.from_options(locals() | {"rois": rois or {}}).absolute()
    require_regions(settings)
    labels = {"participant": participant, "session": session, "run": run}
    folder, source = Path.cwd(), "the trial table"
    if isinstance(trials, str | Path):
        folder, source = Path(trials).absolute().parent, str(trials)
        table = _read_trials(Path(trials), [image_column, *filter(None, labels.values())])
    elif isinstance(trials, pd.DataFrame):
        table = trials
    else:
        raise UsageError(f"trials must be a DataFrame or a path, not {type(trials).__name__}.")
    record = ImagesRecord()
    images = ImageTrials(table, image_column, settings, folder, source, labels)
    table = images.read_betas(record).table
    accepted = [message for _, message in record.stops]
    for warning in accepted + record.warnings_about(list(record.regions)):
        warnings.warn(warning, stacklevel=2)
    table.attrs["coverage"] = {name: each.coverage for name, each in record.regions.items()}
    return table if isinstance(trials, pd.DataFrame) else table.reset_index(drop=True)


def _read_trials(path: Path, labels: list[str]) -> pd.DataFrame:
    """Read numbers as numbers, but for the columns `labels` and for cells such as 01."""
    table = read_table(path, labels, floats=True)
    kept = {match_name(name, table.columns) for name in labels}
    for name in table.select_dtypes(object).columns:
        is_label = name in kept or table[name].str.match(r"0\d", na=False).any()
        if not is_label and (values := try_numbers(table[name])) is not None:
            table[name] = values
    return table
