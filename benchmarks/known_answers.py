"""Real questions whose answer is known, and the grade that each gets.

Usage: python -m benchmarks.known_answers [--jobs N] [PART ...]

All expected answers are model-labelled. Those of `FURTHER` were written down from the literature
before they were fitted.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import print_table, run_parts
from benchmarks.scoring import GRADES, data_folder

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
def read_trials(study):
    table = pd.read_table(data_folder(study) / _FILES.get(study, "trials.tsv")).copy()
    if study == "fleming2018":  # evidence speaks for a correct choice, and against a wrong one
        table["evidence"] = table["postcoh"] * (2 * table["accuracy"] - 1)
    return table


def grade_question(study, table, treatment, mediator, outcome):
    if outcome.startswith("earlier "):
        runs = table.groupby(["participant", "run"])
        table = table.assign(**{outcome: runs[outcome.removeprefix("earlier ")].shift(3)})
    options = {"background": _BACKGROUND.get(study, "none")}
    if study == "botvinik2024":  # it has five runs under two participants
        options["accept"] = "repeated_trials"
    if treatment == "valence":
        options["treated"] = "Negative"
    return cma_neuro.fit(table, treatment, mediator, outcome, **options).evidence


def count_grades(grades):
    return {grade: list(grades).count(grade) for grade in GRADES}


def grade_film(variant, question):
    _, treatment, mediator, outcome = question
    table = read_trials("studyforrest")
    if variant.startswith("Run"):
        table = table[table["run"] == int(variant.split()[1])]
    elif variant == "An atlas of 48 regions":
        others = table.filter(like="shen").columns.difference([mediator, outcome])
        table = table.drop(columns=np.random.default_rng(0).permutation(others)[46:])
    elif variant == "Another viewer's mediator":  # the film alone can join the two
        key = ["participant", "run", "trial"]
        people = sorted(set(table["participant"]))
        swapped = dict(zip(people, np.roll(people, 1), strict=True))
        other = table[[*key, mediator]].replace({"participant": swapped})
        table = table.drop(columns=mediator).merge(other, on=key)
    elif variant == "Asked backwards":
        mediator, outcome = outcome, mediator
    return grade_question("studyforrest", table, treatment, mediator, outcome)


def film(run):
    questions = pd.read_table(data_folder("studyforrest") / "questions.tsv")
    variants = ["All 8 runs", "Asked backwards", "Another viewer's mediator"]
    variants += ["An atlas of 48 regions", *(f"Run {number} alone" for number in range(1, 9))]
    rows = []
    for variant in variants:
        grades = pd.Series(run(partial(grade_film, variant), questions.to_numpy().tolist()))
        for expected, own in grades.groupby(questions["expected"], sort=False):
            rows.append({"Data": variant, "Expected": expected} | count_grades(own))
    print_table("StudyForrest's 38 questions", rows)


def grade_further(question):
    study, _, *columns = question
    return grade_question(study, read_trials(study), *columns)


def further(run):
    table = pd.DataFrame(FURTHER, columns=["Study", "Expected", "Treatment", "Mediator", "Outcome"])
    print_table("Further questions", table.assign(Evidence=run(grade_further, FURTHER)))


def search(_):
    table = read_trials("studyforrest").drop(columns="loudness")
    result = cma_neuro.fit(table, "motion", "all", "MT", background="shen*")
    grades = result.verdicts.set_index("mediator")["evidence"]
    row = {"V1": grades["V1"]} | count_grades(grades)
    print_table("A search for mediators of motion on MT", [row])


if __name__ == "__main__":
    run_parts(__doc__, [film, further, search])
