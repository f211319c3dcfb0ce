"""The errors for a folder that gives no runs. Each shows what the folder holds."""

from pathlib import Path

from cma_neuro.bids.names import CIFTI, GIFTI, VOLUME, BidsName
from cma_neuro.bids.tree import Tree
from cma_neuro.errors import CmaError, MissingInputError, NoMatchError, listing, suggest

#: For each kind of series, how its name ends and the option of fMRIPrep that writes it.
_SERIES: dict[tuple[str, ...], tuple[str, str]] = {
    VOLUME: ("desc-preproc_bold.nii.gz", "--level full, and not with --level minimal"),
    CIFTI: ("bold.dtseries.nii", "--cifti-output"),
    GIFTI: ("bold.func.gii", "--output-spaces fsaverage"),
}
_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".7z")


def require_participants(raw: Tree, preprocessed: Tree, wanted: list[str]) -> None:
    """Raise unless fMRIPrep's folder has participants, and each of the `wanted` ones."""
    root, present = preprocessed.root, preprocessed.subjects()
    if not present:
        require_raw_data(raw, raw.subjects()[:3])
        shown = root if root.is_dir() else root.parent
        contents = listing((name.path.name for name in preprocessed.listing(shown)), most=6)
        raise MissingInputError(
            f"{root}: this folder {'holds no sub-* folder' if root.is_dir() else 'does not exist'}."
            f" {shown} holds: {contents}. Give fMRIPrep's output, unpacked, with --derivatives."
        )
    for label in wanted:
        if label not in present:
            remedy = describe_archives(preprocessed) or suggest(label, present)
            raise NoMatchError(f"{root}: there is no participant {label!r}. {remedy}")


def describe_archives(tree: Tree) -> str:
    """Name the archives of participants who have no folder; "" if there are none."""
    unpacked = {None, *tree.subjects()}
    archives = [
        name.path.name
        for name in tree.listing(tree.root)
        if name.path.name.endswith(_ARCHIVES) and name.entities.get("sub") not in unpacked
    ]
    return f"Unpack {listing(archives, most=3)}: archives are not analysed." if archives else ""


def require_raw_data(raw: Tree, subjects: list[str]) -> None:
    """Raise if BIDS_DIR holds preprocessed series and no events."""
    files = raw.functional_files(subjects) + raw.listing(raw.root)
    has_events = any(name.suffix == "events" for name in files)
    if not has_events and any(name.entities.get("desc") == "preproc" for name in files):
        raise MissingInputError(
            f"{raw.root}: it holds fMRIPrep's output, and no events. Give the raw data set as "
            "BIDS_DIR, and this folder with --derivatives."
        )


def explain_no_series(
    root: Path, files: list[BidsName], wanted: list[str | None] | None, extensions: tuple[str, ...]
) -> CmaError:
    """Make the error for `files` among which there is no series with one of `extensions`.

    `wanted` is the user's filter on desc, if there is one.
    """
    series = [name for name in files if name.suffix == "bold" and name.extension in extensions]
    if series and wanted is not None:
        label = str((wanted or ["(nothing)"])[0])
        descriptions = sorted({name.entities["desc"] for name in series if "desc" in name.entities})
        return NoMatchError(f"{root}: no run has desc-{label}. {suggest(label, descriptions)}")
    endings = {
        (f"desc-{name.entities['desc']}_" if "desc" in name.entities else "")
        + name.suffix
        + name.extension
        for name in files
        if name.extension != ".json"
    }
    ending, option = _SERIES[extensions]
    return MissingInputError(
        f"{root}: there is no *_{ending} file, which fMRIPrep 1.2 and later write with {option}. "
        f"The names in the func folders end in: {listing(sorted(endings))}. A series with another "
        'desc needs a --bids-filter-file such as {"bold": {"desc": "denoised"}}. The --atlas '
        "chooses the format: .dlabel.nii for CIFTI, .label.gii or .annot for GIFTI, else NIfTI."
    )
