"""The docs say what the product does."""

import os
import re
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import cma_neuro
from cma_neuro import interfaces, settings, simulate, workflows
from cma_neuro.config import limits
from scripts import write_options
from tests.helpers import PROJECT, read, run_process

PAGES = sorted(
    [*PROJECT.glob("*.md"), PROJECT / "bids_examples/README.md", *PROJECT.glob("docs/*.md")]
)
#: These install or test the project; .ci/run and `make check-install` run them.
SETUP = ("make ", "pip install")


def text_of(*pages):
    return "".join((PROJECT / page).read_text(encoding="utf-8") for page in pages)


def code_blocks(text, language):
    blocks = re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)
    return list(dict.fromkeys(code for code in blocks if not code.startswith(SETUP)))


def assert_quotations_are_printed(text, printed):
    """A block quote on a page that is run quotes the product's output."""
    for quotation in re.findall(r"(?:^> .*\n)+", text, re.MULTILINE):
        words = re.sub(r"^> ", "", quotation, flags=re.MULTILINE).split()
        assert " ".join(words) in " ".join(printed.split())


# Pages of one case share a folder, so that the example study's images are read once.
@pytest.mark.parametrize(
    "pages",
    [
        ["README.md", "docs/index.md", "bids_examples/README.md"],
        ["docs/tutorial.md"],
        ["docs/nipype.md"],
        ["docs/python.md", "docs/planning.md", "docs/questions.md", "docs/designs.md"],
    ],
    ids=lambda pages: pages[0],
)
def test_the_commands_and_code_run(pages, tmp_path):
    (tmp_path / "bids_examples").symlink_to(PROJECT / "bids_examples")
    text, printed = text_of(*pages), ""
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "SLURM_CPUS_PER_TASK": "1",  # Spares the commands the start of their workers.
    }
    for language, command in (("bash", ["bash", "-ec"]), ("python", [sys.executable, "-c"])):
        code = "".join(code_blocks(text, language))
        outcome = run_process(*command, code, cwd=tmp_path, env=environment)
        assert outcome.code == 0, outcome.err
        printed += outcome.out
    assert printed
    assert_quotations_are_printed(text, printed)


def test_the_real_study_gives_the_numbers_on_its_page(public_data, tmp_path, monkeypatch, capsys):
    text = text_of("docs/real-study.md")
    # The test data hold the table that the page's first block makes from the authors' files.
    _, *analysis = code_blocks(text, "python")
    trials = read(public_data / "cooper2020" / "trials.tsv")
    monkeypatch.chdir(tmp_path)
    exec("".join(analysis), {"pd": pd, "trials": trials})
    assert_quotations_are_printed(text, capsys.readouterr().out)


def test_the_first_page_leads_to_every_page():
    linked = set(re.findall(r"^\| \[.+?\]\((.+?)\)", text_of("docs/index.md"), re.MULTILINE))
    assert {page.name for page in PROJECT.glob("docs/*.md")} - linked == {"index.md"}


def test_the_api_reference_lists_every_public_name():
    public = {
        name for each in (cma_neuro, interfaces, simulate, workflows) for name in each.__all__
    }
    public |= {each.__name__ for each in settings.Settings.__subclasses__()} & set(vars(settings))
    assert public <= set(re.findall(r"\w+(?=`|$)", text_of("docs/api.md"), re.MULTILINE))


def test_the_options_page_and_the_descriptor_are_current():
    for path, text in write_options.derived_files().items():
        assert path.read_text(encoding="utf-8") == text, f"{path.name} is stale: run `make options`"


def test_limits_and_interfaces_are_documented():
    text = text_of(*PAGES)
    assert all(
        f"{value:,}" in text for name, value in vars(limits).items() if name.startswith("MAX_")
    )
    assert all(f"`{name}`" in text for name in interfaces.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text_of(page)):
        assert (page.parent / target).exists(), target


def test_the_citation_is_current():
    assert (
        yaml.safe_load((PROJECT / "CITATION.cff").read_text())["version"] == cma_neuro.__version__
    )
