"""Real questions whose answer is known, and the grade that each gets.

Usage: python -m benchmarks.known_answers [--jobs N] [PART ...]

The variable CMA_NEURO_TEST_DATA names the folder of the public data sets. All expected answers are
model-labelled. Those of `FURTHER` were written down from the literature before they were fitted.
"""

import os
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import print_table, run_parts

GRADES = ["specific", "shared", "unadjusted", "none"]
METHODS = ["quiet", "bg", "nc", "kkb"]
#: The study, the expected answer, the treatment, the mediator and the outcome. An outcome that
#: starts with "earlier" is from three trials before, which the mediator cannot have caused.
FURTHER = [
    # Unpleasant sounds reach the amygdala and the temporal lobe through the auditory cortex.
    ("cooper2020", "pathway", "valence", "LH_SomMotB_Aud_1", "LH_AMYG"),
    ("cooper2020", "pathway", "valence", "RH_SomMotB_Aud_1", "RH_AMYG"),
    ("cooper2020", "pathway", "valence", "LH_SomMotB_Aud_1", "LH_TempPar_1"),
    ("cooper2020", "pathway", "valence", "RH_SomMotB_Aud_1", "RH_TempPar_1"),
    ("cooper2020", "none", "valence", "LH_SomMotB_Aud_1", "LH_VisCent_Striate_1"),
    ("cooper2020", "none", "valence", "RH_SomMotB_Aud_1", "RH_SomMotA_11"),
    ("cooper2020", "none", "valence", "LH_SomMotA_8", "colour_error"),
    ("cooper2020", "none", "valence", "LH_SomMotB_Aud_1", "earlier LH_AMYG"),
    # Heat raises pain ratings through both signatures; a cue does not act through the NPS.
    ("botvinik2024", "pathway", "hot", "nps", "rating"),
    ("botvinik2024", "pathway", "hot", "siips", "rating"),
    ("botvinik2024", "none", "cue_high", "nps", "rating"),
    ("botvinik2024", "none", "hot", "nps", "earlier rating"),
    # Evidence after a choice changes confidence through the lateral frontal pole.
    ("fleming2018", "pathway", "evidence", "FPl", "confidence"),
    ("fleming2018", "pathway", "evidence", "area46", "confidence"),
    ("fleming2018", "none", "evidence", "pMFC", "earlier confidence"),
    ("fleming2018", "none", "evidence", "FPl", "earlier confidence"),
    ("studyforrest", "pathway", "loudness", "A1", "STS"),
    ("studyforrest", "none", "motion", "A1", "MT"),
    ("studyforrest", "none", "loudness", "STS", "V1"),
    ("studyforrest", "none", "motion", "MT", "A1"),
]
_FILES = {"studyforrest": "trials.tsv.gz", "fleming2018": "trials_post.tsv"}
_BACKGROUND = {"studyforrest": "shen*", "cooper2020": "[LR]H_*"}


@cache
def trials_of(study, name=None):
    folder = Path(os.environ["CMA_NEURO_TEST_DATA"], study)
    table = pd.read_csv(folder / (name or _FILES.get(study, "trials.tsv")), sep="\t").copy()
    if study == "fleming2018":  # it speaks for a correct choice, and against a wrong one
        table["evidence"] = table["postcoh"] * (2 * table["accuracy"] - 1)
    return table


def grade(study, treatment, mediator, outcome, table=None):
    table = trials_of(study) if table is None else table
    if outcome.startswith("earlier "):
        runs = table.groupby(["participant", "run"])
        table = table.assign(**{outcome: runs[outcome.removeprefix("earlier ")].shift(3)})
    background = _BACKGROUND.get(study, "none")
    options = {"methods": METHODS if study in _BACKGROUND else METHODS[2:]}
    if study == "botvinik2024":  # it has five runs under two participants
        options["accept"] = "repeated_trials"
    if not pd.api.types.is_numeric_dtype(table[treatment]):
        options["treated"] = min(table[treatment])
    result = cma_neuro.fit(table, treatment, mediator, outcome, background=background, **options)
    return result.evidence


def counts(grades, **labels):
    return labels | {"Questions": len(grades)} | {x: list(grades).count(x) for x in GRADES}


def film_grade(variant, question):
    _, treatment, mediator, outcome = question
    table, rng = trials_of("studyforrest"), np.random.default_rng(0)
    if variant.startswith("Run"):
        table = table[table["run"] == int(variant.split()[1])]
    elif variant == "An atlas of 48 regions":
        others = table.filter(like="shen").columns.difference([mediator, outcome])
        table = table.drop(columns=rng.permutation(others)[46:])
    elif variant == "The mediator of another viewer":  # the film alone can join the two
        key = ["run", "trial"]
        other = table[["participant", *key, mediator]]
        people = sorted(set(other["participant"]))
        other = other.replace({"participant": dict(zip(people, np.roll(people, 1), strict=True))})
        table = table.drop(columns=mediator).merge(other, on=["participant", *key])
    return grade("studyforrest", treatment, mediator, outcome, table)


def film(run):
    questions, rows = trials_of("studyforrest", "questions.tsv"), []
    variants = [
        "All 8 runs",
        *(f"Run {run} alone" for run in range(1, 9)),
        "An atlas of 48 regions",
    ]
    for variant in [*variants, "The mediator of another viewer"]:
        grades = pd.Series(run(partial(film_grade, variant), questions.values.tolist()))
        for expected, own in grades.groupby(questions["expected"], sort=False):
            rows.append(counts(own, Data=variant, Question=expected))
    print_table("StudyForrest's 38 questions", rows)


def further_grade(question):
    study, _, *columns = question
    return grade(study, *columns)


def further(run):
    table = pd.DataFrame(FURTHER, columns=["Study", "Expected", "Treatment", "Mediator", "Outcome"])
    print_table("Further questions", table.assign(Evidence=run(further_grade, FURTHER)))


def search(run):
    options = {"mediator": "all", "outcome": "MT", "background": "shen*"}
    table = trials_of("studyforrest").drop(columns="loudness")
    grades = cma_neuro.fit(table, "motion", **options).verdicts.set_index("mediator")["evidence"]
    print_table("A search for mediators of motion on MT", [counts(grades, V1=grades["V1"])])


if __name__ == "__main__":
    run_parts(__doc__, [film, further, search])
