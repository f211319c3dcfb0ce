"""The commands' options. This module imports nothing heavy, so that --help is quick."""

import argparse
from pathlib import Path
from typing import Any

from cma_neuro import defaults
from cma_neuro.cli.parser import Parser, at_least

MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}
SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}


def _add_selection(parser: Parser) -> None:
    add = parser.add_argument_group("which runs").add_argument
    add(
        "-d",
        "--derivatives",
        type=Path,
        metavar="PATH",
        help="preprocessed data (default: BIDS_DIR/derivatives/fmriprep)",
    )
    add(
        "--participant-label",
        "--participant_label",
        metavar="LABEL",
        **MANY,
        help="participants, with or without sub- (default: all)",
    )
    add(
        "--session-label",
        "--session_label",
        metavar="LABEL",
        **MANY,
        help="sessions, with or without ses- (default: all)",
    )
    add("--task", metavar="LABEL", help="the task; needed where there are several")
    add(
        "--space",
        metavar="LABEL",
        help="the output space, or native; needed where there are several",
    )
    add("--res", metavar="LABEL", help="the resolution, or native; needed where there are several")
    add(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help="JSON file of further entity filters, as for fMRIPrep",
    )
    add(
        "--skip-bad-runs",
        **SWITCH,
        help="go on without runs that cannot be analysed, and record why",
    )


def _add_regions(parser: Parser) -> None:
    add = parser.add_argument_group("regions").add_argument
    add(
        "--roi",
        action="append",
        metavar="NAME=MASK",
        help="a mask file, or sphere:X,Y,Z,RADIUS in mm; repeatable. "
        "A path may hold {subject} and {session}",
    )
    add(
        "--atlas",
        type=Path,
        metavar="FILE",
        help="a label image, each label a region; a .dlabel.nii selects fMRIPrep's CIFTI output",
    )
    add(
        "--atlas-labels",
        type=Path,
        metavar="FILE",
        help="table with the columns index and name (default: the .tsv beside the atlas)",
    )
    add(
        "--min-coverage",
        type=float,
        metavar="SHARE",
        help="a region with less of it usable in a run gets no betas there (default: "
        f"{defaults.MIN_COVERAGE})",
    )


def _add_trial_model(parser: Parser) -> None:
    add = parser.add_argument_group("trial model").add_argument
    add(
        "--trial-types",
        metavar="TYPE",
        **MANY,
        help="the events that get a beta each; others get one regressor per type (default: all)",
    )
    add("--ignore-trial-types", metavar="TYPE", **MANY, help="events to leave out of the model")
    add(
        "--default-duration",
        type=float,
        metavar="SECONDS",
        help="for events whose duration is n/a (default: they get no beta)",
    )
    add(
        "--confounds",
        metavar="NAME",
        **MANY,
        help="motion6, motion24, acompcor, none, or column names and patterns (default: motion6)",
    )
    add(
        "--glm",
        choices=["lsa", "lss"],
        help="all trials in one model, or a model for each (default: lsa)",
    )
    add(
        "--ridge",
        type=float,
        metavar="X",
        help=f"penalty on the trial columns, relative to their size (default: {defaults.RIDGE})",
    )
    add(
        "--ar-order",
        type=int,
        metavar="N",
        help="order of the noise model, up to 8; 0 turns whitening off (default: "
        f"{defaults.AR_ORDER})",
    )
    add(
        "--high-pass",
        type=float,
        metavar="SECONDS",
        help=f"drift slower than this is modelled; 0 for none (default: {defaults.HIGH_PASS:g})",
    )
    add(
        "--scaling",
        choices=["psc", "none"],
        help="percent signal change, or the image's units (default: psc)",
    )
    add(
        "--fd-threshold",
        type=float,
        metavar="MM",
        help="censor volumes with a larger framewise displacement (default: none)",
    )
    add(
        "--slice-time-ref",
        type=float,
        metavar="SHARE",
        help="where in the TR the volumes were sampled, from 0 to 1 (default: from the sidecars)",
    )
    add(
        "--repetition-time",
        type=float,
        metavar="SECONDS",
        help="for all runs (default: from the sidecars)",
    )
    add(
        "--save-beta-series",
        **SWITCH,
        help="also write every voxel's trial betas, which --mediator voxels needs",
    )


def _add_question(parser: Parser, *, bids: bool) -> None:
    add = parser.add_argument_group("the question").add_argument
    add(
        "--treatment",
        metavar="COLUMN",
        help=f"the treatment's column (default: {'trial_type' if bids else 'treatment'})",
    )
    add(
        "--treated", metavar="LEVEL", **MANY, help="its treated levels; a numeric column needs none"
    )
    add("--control", metavar="LEVEL", **MANY, help="its control levels (default: all others)")
    if bids:
        add(
            "--mediator",
            metavar="NAME",
            **MANY,
            help="regions or numeric events columns, fitted one at a time; all or voxels to search",
        )
        add("--outcome", metavar="NAME", help="a region or a numeric events column")
    else:
        add(
            "--mediator",
            metavar="COLUMN",
            **MANY,
            help="fitted one at a time; all to search the numeric columns (default: mediator)",
        )
        add("--outcome", metavar="COLUMN", help="the outcome's column (default: outcome)")
    add("--covariates", metavar="COLUMN", **MANY, help="numeric trial-level columns to adjust for")
    add(
        "--name",
        metavar="LABEL",
        help="names the analysis, so that several can share a folder (default: "
        f"{defaults.ANALYSIS_NAME})",
    )

    add = parser.add_argument_group("estimation").add_argument
    choices, usual, search = map(
        " ".join, (defaults.METHODS, defaults.APP_METHODS, defaults.SEARCH_METHODS)
    )
    add(
        "--methods",
        metavar="METHOD",
        **MANY,
        help=f"any of {choices}; the first is the headline (default: "
        f"{usual}; in a search, {search})",
    )
    add(
        "--delta",
        type=float,
        metavar="X",
        help="assume this correlation of the errors instead of estimating it",
    )
    add(
        "--n-boot",
        type=int,
        metavar="N",
        help=f"bootstrap replicates; 0 for none (default: {defaults.N_BOOT})",
    )
    add(
        "--bootstrap",
        choices=["participant", "wild"],
        help="resample participants, or flip signs as the paper does (default: participant)",
    )
    add(
        "--random-seed",
        dest="seed",
        type=int,
        metavar="N",
        help=f"seeds the bootstrap (default: {defaults.SEED})",
    )
    add("--center", **SWITCH, help="take each run's means out (default: on)")
    add(
        "--macc-compatible",
        **SWITCH,
        help="give the R package macc's numbers where it departs from the paper",
    )


def _add_execution(parser: Parser, *, bids: bool) -> None:
    add = parser.add_argument_group("running").add_argument
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="the same options from a TOML file; the command line wins",
    )
    add(
        "--nprocs",
        "--n-cpus",
        "--n_cpus",
        type=at_least(1),
        metavar="N",
        help="processors to use (default: all that the job may)",
    )
    if bids:
        add(
            "--mem-gb",
            "--mem_gb",
            type=at_least(0.1, float),
            metavar="GB",
            help="memory that the steps running at once may declare (default: "
            "90%% of the machine's)",
        )
        add("--use-plugin", type=Path, metavar="FILE", help="Nipype plugin file, as for fMRIPrep")
    add(
        "-w",
        "--work-dir",
        type=Path,
        metavar="PATH",
        help="for scratch files (default: the system's temporary folder; on a cluster, the "
        "output folder)",
    )
    add(
        "-v",
        "--verbose",
        action="count",
        help="show Nipype's log; twice for more",
    )


def app_parser() -> Parser:
    parser = Parser(
        "cma-neuro",
        "Mediation analysis of task fMRI, from a BIDS study and its fMRIPrep derivatives to a "
        "report.",
    )
    parser.add_argument(
        "bids_dir",
        type=Path,
        metavar="BIDS_DIR",
        help="the raw BIDS data set, which holds the events",
    )
    parser.add_argument(
        "output_dir", type=Path, metavar="OUTPUT_DIR", help="the derivatives folder to write"
    )
    parser.add_argument(
        "analysis_level",
        choices=["participant", "group", "all"],
        help="trial betas, the mediation, or both",
    )
    _add_selection(parser)
    _add_regions(parser)
    _add_trial_model(parser)
    _add_question(parser, bids=True)
    _add_execution(parser, bids=True)
    return parser


def fit_parser() -> Parser:
    parser = Parser("cma-neuro-fit", "Mediation analysis of a table with one row per trial.")
    parser.add_argument("table", type=Path, metavar="TABLE", help="a TSV, CSV or xlsx file")
    parser.add_argument(
        "output_dir",
        type=Path,
        metavar="OUTPUT_DIR",
        help="the folder to write the tables and the report to",
    )
    add = parser.add_argument_group("the table").add_argument
    for unit in ("participant", "session", "run"):
        add(
            f"--{unit}",
            metavar="COLUMN",
            help=f"the {unit}s' column (default: {unit}, if there is one)",
        )
    _add_question(parser, bids=False)
    _add_execution(parser, bids=False)
    return parser


def simulate_parser() -> Parser:
    parser = Parser(
        "cma-neuro-simulate", "Write a BIDS study with fMRIPrep-style derivatives and known truth."
    )
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="a new or empty folder")
    add = parser.add_argument_group("the study").add_argument
    add(
        "--participants",
        dest="n_participants",
        type=at_least(1),
        metavar="N",
        help="participants (default: 40)",
    )
    add("--runs", dest="n_runs", type=at_least(1), metavar="N", help="runs for each (default: 4)")
    add(
        "--trials",
        dest="n_trials",
        type=at_least(1),
        metavar="N",
        help="trials in each run (default: 60)",
    )
    add(
        "--bystanders",
        dest="n_bystanders",
        type=at_least(0),
        metavar="N",
        help="further regions that respond but do not mediate (default: 2)",
    )
    add(
        "--random-seed",
        "--seed",
        dest="seed",
        type=at_least(0),
        metavar="N",
        help="seeds everything (default: 0)",
    )
    add = parser.add_argument_group("the truth").add_argument
    add(
        "--a", dest="A", type=float, metavar="X", help="effect of stopping on preSMA (default: 0.5)"
    )
    add("--b", dest="B", type=float, metavar="X", help="effect of preSMA on M1 (default: 0.8)")
    add(
        "--c",
        dest="C",
        type=float,
        metavar="X",
        help="direct effect of stopping on M1 (default: -0.2)",
    )
    add("--delta", type=float, metavar="X", help="correlation of their errors (default: -0.45)")
    add = parser.add_argument_group("the scanner").add_argument
    add(
        "--repetition-time",
        type=at_least(0.1, float),
        metavar="SECONDS",
        help="time between volumes (default: 2)",
    )
    add(
        "--slice-time-ref",
        type=float,
        metavar="SHARE",
        help="where in the TR the volumes are sampled (default: 0.5)",
    )
    add(
        "--noise",
        type=at_least(0, float),
        metavar="PERCENT",
        help="standard deviation of each region's noise (default: 0.2)",
    )
    add(
        "--autocorrelation",
        type=float,
        metavar="X",
        help="of that noise, from one volume to the next (default: 0.3)",
    )
    add(
        "--motion",
        type=at_least(0, float),
        metavar="MM",
        help="how far the head moves after a stop trial (default: 0.1)",
    )
    add("--voxel-size", type=at_least(2, float), metavar="MM", help="edge of a voxel (default: 12)")
    return parser
