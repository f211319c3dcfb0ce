"""Whether a region's file is in the data's space.

An affine cannot prove a space, but a file's name and folder may tell it.
"""

import re
from collections.abc import Iterable, Mapping
from itertools import product
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from nibabel import Nifti1Header
from nibabel.affines import apply_affine
from nibabel.brikhead import AFNIHeader

from cma_neuro.bids.names import BidsName
from cma_neuro.errors import DataError
from cma_neuro.regions.images import HEMISPHERE_ENDINGS, Grid, Series, Stack

#: What --space calls the space of the scan itself, which has no entity in a file's name.
_NATIVE = "native"
_SYNONYMS = (
    {"anat": "t1w"}
    | dict.fromkeys(
        ("func", "run", "bold", "boldref", "sbref", "orig", "scanner", "individual"), _NATIVE
    )
    # These differ in density alone, which the number of vertices shows.
    | {f"fsaverage{density}": "fsaverage" for density in range(3, 8)}
)
_INDIVIDUAL = (_NATIVE, "t1w", "t2w", "fsnative")
#: These name a family of templates, and so say no more than a name with no space does.
_FAMILIES = {"mni": ("mni152", "mni305", "mnicolin"), "mni152": ("mni152",)}
#: How a file's name tells a template without a space entity, as in Parcels_MNI152_2mm.nii.
_TEMPLATE = re.compile(
    r"(?:(?<![a-z])|(?<=fsl))(?:mni|icbm)(?![a-z])[a-z\d]*|\+tlrc", re.IGNORECASE
)
#: A file that was taken to a participant's space often keeps the template's name beside these.
_PERSONAL = re.compile(r"\bsub-|(t1|native|anat|func|bold|epi|subj)[^/]*$", re.IGNORECASE)
_AFNI_ORIG_VIEW = 0
#: NIfTI's codes for the space of Talairach, of the MNI, and of another template.
_TEMPLATE_CODES = (3, 4, 5)
#: Along x, y and z in millimetres, what every usual grid of MNI space holds. SPM8's is the least.
_MNI_BRAIN = ((-76, 76), (-104, 70), (-48, 78))


class Space(NamedTuple):
    """A template or a participant's own space, as BIDS names it."""

    name: str
    cohort: str | None = None

    @classmethod
    def parse(cls, label: str, cohort: str | None = None) -> Self:
        """Split a label from its cohort, which BIDS joins as `X+2` and fMRIPrep as `X:cohort-2`."""
        name, *joined = re.split(r"\+|[:_]cohort-", label, maxsplit=1)
        return cls(name, joined[0] if joined else cohort)

    @classmethod
    def from_entities(cls, entities: Mapping[str, str]) -> Self | None:
        """Read the space in a run's entities; None for a file that is not named as BIDS says."""
        if "space" in entities:
            return cls.parse(entities["space"], entities.get("cohort"))
        return cls(_NATIVE) if "sub" in entities else None

    @classmethod
    def from_image(cls, image: Stack) -> Self | None:
        """Read the space in the name of the data's file, or AFNI's view of it, if it is known."""
        entities, header = BidsName(image.path).entities, image.header
        # Only a BIDS derivative is in native space for naming none. Beta images are named freely.
        if "space" in entities or isinstance(image, Series):
            return cls.from_entities(entities)
        view = header.info.get("SCENE_DATA", [None])[0] if isinstance(header, AFNIHeader) else None
        return cls(_NATIVE) if view == _AFNI_ORIG_VIEW or "+orig" in image.path.name else None

    def __str__(self) -> str:
        return f"{self.name}+{self.cohort}" if self.cohort else self.name

    @property
    def _key(self) -> str:
        return _SYNONYMS.get(self.name.casefold(), self.name.casefold())

    @property
    def is_individual(self) -> bool:
        """Tell whether a coordinate is another place in each participant."""
        return self._key in _INDIVIDUAL

    def agrees_with(self, other: "Space") -> bool:
        """Tell whether the two names may stand for the same space."""
        same_template = self._key == other._key or any(
            member._key.startswith(_FAMILIES.get(family._key, ()))
            for family, member in ((self, other), (other, self))
        )
        cohorts = {space.cohort.lstrip("0") for space in (self, other) if space.cohort}
        return same_template and len(cohorts) < 2


def is_mni_brain(space: Space | None, grid: Grid) -> bool:
    """Tell whether images may be drawn on the outline of the adult MNI brain.

    The name of their space must say so, and their grid must hold that brain, as the templates' own
    grids do. The grid of a simulated study does not.
    """
    if space is None or grid.unoriented or not space.agrees_with(Space("MNI")):
        return False
    voxels = apply_affine(np.linalg.inv(grid.affine), list(product(*_MNI_BRAIN)))
    return bool(((voxels >= 0) & (voxels <= np.subtract(grid.shape, 1))).all())


def may_share_space(first: Stack, second: Stack, vouched: str | None) -> bool:
    """Tell whether two images have one grid, but for its extent, or are both in a template."""
    are_volumes = first.places is None and second.places is None
    if first.matches(second) or (are_volumes and first.grid.shares_lattice(second.grid)):
        return True
    return _is_in_a_template(first, vouched) and _is_in_a_template(second, vouched)


def _is_in_a_template(image: Stack, vouched: str | None) -> bool:
    """Tell whether the user, the file's name or its header says that it is in a standard space."""
    space = Space.parse(vouched) if vouched else Space.from_image(image)
    if space is not None:
        return not space.is_individual
    if isinstance(image.header, Nifti1Header):
        return image.header["sform_code"] in _TEMPLATE_CODES
    return "+tlrc" in image.path.name


def check_spaces(files: Iterable[Path], data: Stack, vouched: str | None) -> None:
    """Raise if the regions' files are known not to be in the space of `data`."""
    space = Space.from_image(data)
    if space is None:
        return
    if vouched is None:
        for path in files:
            _check_file(path, data.path, space)
    elif not Space.parse(vouched).agrees_with(space):
        raise DataError(
            f"{data.path}: --region-space says that the regions are in {vouched}, but the data "
            f"are in {space}. Use data in the regions' space, or transform the regions."
        )


def _check_file(path: Path, data: Path, space: Space) -> None:
    own = BidsName(path).entities
    vouch = f"If it is in the data's space after all, say so with --region-space {space}."
    if label := own.get("space") or own.get("tpl"):
        declared = Space.parse(label, own.get("cohort"))
        reason = None if declared.agrees_with(space) else f"its name says that it is in {declared}"
    else:
        reason = _explain_implied_mismatch(path, space)
    if reason:
        raise DataError(
            f"{path}: {reason}, but the data are in {space}. Use data in its space, or transform "
            f"the regions. {vouch}"
        )
    if space.is_individual and _is_someone_elses(own, BidsName(data).entities):
        raise DataError(
            f"{path}: it belongs to sub-{own['sub']}, but each participant's data are in their "
            f"own space ({space}). Put {{subject}} in the path. {vouch}"
        )


def _is_someone_elses(own: Mapping[str, str], run: Mapping[str, str]) -> bool:
    """Tell whether a file is named for another participant. sub-01-left.nii is sub-01's."""
    if "sub" not in own or "sub" not in run:
        return False
    return not re.match(rf"0*{re.escape(run['sub'].lstrip('0'))}(?!\d)", own["sub"])


def _explain_implied_mismatch(path: Path, space: Space) -> str | None:
    """Say why a file whose name has no space is, by convention, in another than `space`."""
    name, folder = BidsName(path), path.absolute().parent
    names_fsaverage = "fsaverage" in f"{folder.parent.name} {folder.name} {path.name}"
    if path.name.endswith(HEMISPHERE_ENDINGS) and (names_fsaverage or path.suffix == ".annot"):
        meshes = ["fsaverage"] if names_fsaverage else ["fsaverage", "fsnative"]
        if not any(Space(mesh).agrees_with(space) for mesh in meshes):
            return f"it is on FreeSurfer's mesh {' or '.join(meshes)}"
    elif "sub" in name.entities and name.suffix in ("dseg", "probseg", "mask"):
        from_freesurfer = name.entities.get("desc") in ("aseg", "aparcaseg", "ribbon")
        if folder.name == "anat" or (from_freesurfer and "task" not in name.entities):
            if not any(Space(each).agrees_with(space) for each in ("T1w", "fsnative")):
                return "an anatomical derivative with no space in its name is in T1w space"
        elif folder.name == "func" and not Space(_NATIVE).agrees_with(space):
            return "a functional derivative with no space in its name is in native space"
    elif not space.is_individual:
        is_template = names_fsaverage or "mni" in f"{folder.parent.name} {path.name}".casefold()
        if folder.name == "mri" and path.suffix == ".mgz" and not is_template:
            return "a volume in FreeSurfer's mri folder is in the participant's own space"
        if "+orig" in path.name:
            return "AFNI's view +orig is the participant's own space"
    elif (template := _TEMPLATE.search(path.name)) and not _PERSONAL.search(str(path)):
        return f"its name has {template[0]}, which is a template's space"
    return None
