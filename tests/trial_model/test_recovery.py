"""Whole simulated studies give back what was planted."""

import numpy as np
import pytest

import cma_neuro
from cma_neuro.simulate import STOP_SIGNAL, Scanner, simulate_study
from tests.helpers import all_betas, atlas_of, read, sidecar, values


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    scanner = Scanner(motion=0.3, slice_time_ref=0.75, voxel_size=20)
    return simulate_study(
        tmp_path_factory.mktemp("moving") / "study",
        STOP_SIGNAL,
        scanner,
        n_participants=4,
        n_runs=2,
    )


@pytest.fixture
def recover(cli, moving):
    """The tests share one output folder, so that the series are extracted once."""

    def run(*options):
        output = moving.with_name("out")
        assert cli(moving, output, "participant", "--atlas", atlas_of(moving), *options).code == 0
        return all_betas(output).merge(
            read(moving / "sourcedata/planted.tsv"),
            on=["participant", "run", "trial"],
            suffixes=("", "_true"),
        )

    return run


def condition_bias(table):
    errors = (table["preSMA"] - table["preSMA_true"]).groupby(table["trial_type"]).mean()
    return errors["stop"] - errors["go"]


@pytest.mark.parametrize(
    "options", [[], ["--glm", "lss"], ["--ar-order", "2", "--confounds", "motion24"]]
)
def test_betas_regress_on_the_planted_amplitudes_with_slope_one(recover, options):
    table = recover(*options)
    assert len(table) == 480
    for region in ("preSMA", "M1"):
        assert np.polyfit(table[f"{region}_true"], table[region], 1)[0] == pytest.approx(1, abs=0.1)


def test_motion_that_follows_the_task_biases_only_the_model_without_it(recover):
    assert condition_bias(recover("--confounds", "none")) > 0.9
    assert abs(condition_bias(recover())) < 0.1


def test_the_start_time_moves_the_volumes_the_right_way(recover):

    def error(*options):
        table = recover(*options)
        return (table["M1"] - table["M1_true"]).std()

    assert error() == error("--slice-time-ref", "0.75") < 0.7 * error("--slice-time-ref", "0")


def test_the_paper_s_ridge_is_recorded_and_close_to_none(recover, moving):
    effects = {}
    for ridge in (0, 0.01):
        table = recover("--ridge", ridge)
        assert sidecar(next(moving.parent.rglob("*_betas.tsv")))["Settings"]["ridge"] == ridge
        result = cma_neuro.fit(
            table, "treatment", "preSMA", "M1", methods="ts", delta=-0.45, n_boot=0
        )
        effects[ridge] = list(values(result, "ts")[["A", "B", "AB_product"]])
    assert effects[0.01] == pytest.approx(effects[0], rel=0.1)
