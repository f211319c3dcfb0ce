"""The `cma-neuro-fit` command."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field

from cma_neuro.cli.harness import (
    remove_stale_files,
    run_command,
    say,
    show,
    show_progress,
    show_result,
)
from cma_neuro.cli.parser import Parser
from cma_neuro.cli.runner import WorkflowRunner
from cma_neuro.config import options
from cma_neuro.config.declaration import FilePath, Options
from cma_neuro.errors import OutputError, UsageError

if TYPE_CHECKING:
    from cma_neuro.bids.derivatives import Destination
    from cma_neuro.first_level.beta_images import ImageTableJob
    from cma_neuro.settings import MediationSettings


class _Arguments(Options):
    table: FilePath = Field(title="TABLE", description="a TSV, CSV or xlsx file")
    output_dir: FilePath = Field(title="OUTPUT_DIR", description="the folder for the results")


PARSER = Parser(
    "cma-neuro-fit",
    "Mediation analysis of a table with one row per trial, or with its beta image.",
    {
        "arguments": _Arguments,
        "the table": options.TableOptions,
        "beta images": options.ImageOptions,
        "regions": options.RegionOptions,
        "the question of a table": options.QuestionOptions,
        "estimation": options.EstimationOptions,
        "running": options.RunningOptions,
    },
)


def _work(given: dict[str, Any]) -> None:
    from cma_neuro import load_result
    from cma_neuro.bids.derivatives import check_folder
    from cma_neuro.group.job import GroupJob, group_outputs
    from cma_neuro.reporting.job import ReportJob
    from cma_neuro.settings import MediationSettings

    table, root = given["table"].absolute(), given["output_dir"].absolute()
    destination = group_outputs(root, given.get("name"), [table])
    is_among_outputs = table.resolve().parent == (root / "group").resolve()
    if is_among_outputs and f"desc-{destination.name}_" in table.name:
        raise OutputError(
            f"{table}: this analysis would overwrite its own input. Give it another --name."
        )
    question = MediationSettings.from_options(given)
    images = _make_image_job(table, given, question, destination)
    check_folder(root)
    if given.get("dry_run"):
        from cma_neuro.cli import dry_run

        if images:
            dry_run.show_images(images, root)
        else:
            dry_run.show_tables(GroupJob([table], question, destination))
        return
    runner = WorkflowRunner(given, root)
    trials = _read_images(images, given) if images else table
    job = GroupJob([trials], question, destination, n_jobs=runner.n_threads)
    say(f"Fitting {table.name}")
    if question.searches_voxels and images and not job.is_current():
        runner.run_group_level(job)
        estimates = job.outputs.table("estimates")
    else:
        estimates = job.run()
    del job  # its table would add to the memory that the report takes
    # The answer need not wait for the figures.
    show_result(load_result(estimates))
    show(f"Estimates: {estimates}")
    show(f"Report: {ReportJob(estimates, root).run()}")
    remove_stale_files(root)


def _make_image_job(
    table: Path, given: dict[str, Any], question: "MediationSettings", destination: "Destination"
) -> "ImageTableJob | None":
    """Make the job that takes the regions' betas from the table's images, if it names any."""
    if "image_column" not in given:
        for_images = [name for name in options.RegionOptions.model_fields if name in given]
        if for_images:
            raise UsageError(
                f"{PARSER.declared[for_images[0]].long_flag} is for beta images. Say which column "
                "names them, with --image-column."
            )
        return None
    from cma_neuro.first_level.beta_images import ImageTableJob
    from cma_neuro.regions.catalogue import require_regions
    from cma_neuro.settings import RegionSettings

    regions = RegionSettings.from_options(given).absolute()
    if not question.searches_voxels:
        require_regions(regions)
    return ImageTableJob(table, given["image_column"], regions, destination, question)


def _read_images(job: "ImageTableJob", given: dict[str, Any]) -> Path:
    """Save the table with its regions' betas, unless that is up to date, and return its path."""
    with show_progress(["images"] * len(job.trials.images), plain="verbose" in given) as advance:
        path = job.run(partial(advance, "images")).path
    say(f"The regions' betas are in {path}")
    return path


def main(argv: list[str] | None = None) -> int:
    return run_command(PARSER, argv, _work)


if __name__ == "__main__":
    sys.exit(main())
