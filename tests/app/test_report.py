"""The report, in a real browser."""

import os
import shutil
from html.parser import HTMLParser

import pytest
from playwright.sync_api import sync_playwright

import cma_neuro
from cma_neuro import UsageError
from cma_neuro.cli import app, fit
from cma_neuro.figures.by_name import FIGURES
from cma_neuro.simulate import FMRI_LIKE, PAPER, simulate_study, simulate_trials
from tests.helpers import atlas_of, only, read, write

HOSTILE = "<img src=x onerror=alert(1)><b>stop</b> $\\x{$"


@pytest.fixture(scope="module")
def browser():
    program = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    if program is None:
        pytest.skip("Chromium is not on the PATH, and CHROMIUM does not name it")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def open_page(browser, path, width=1280):
    """Fails on a console error, a request, a broken image or sideways scrolling."""
    page, faults = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog))
    page.on(
        "request",
        lambda request: (
            request.url.startswith(("data:", path.as_uri())) or faults.append(request.url)
        ),
    )
    page.goto(path.as_uri())
    assert faults == []
    assert page.evaluate(
        "[...document.images].every(image => image.complete && image.naturalWidth > 0)"
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


@pytest.mark.parametrize("width", [1280, 380])
def test_the_report_works_offline_and_answers_on_its_first_screen(browser, analysed, width):
    page = open_page(browser, only(analysed, "*_report.html"), width)
    answer = page.locator(".answer")
    assert all(
        words in answer.inner_text() for words in ("stop vs go", "% signal change", "95% CI")
    )
    assert answer.bounding_box()["y"] < 800
    assert page.locator(".verdict").bounding_box()["y"] < 800
    assert page.locator("figure").count() == len(list(analysed.glob("figures/*.svg"))) > 5
    first = page.locator(".first")
    assert first.locator("img").bounding_box()["y"] < 800
    assert "Path b" in first.inner_text() and "?" not in first.inner_text()
    assert (
        open_page(browser, only(analysed, "sub-01_quality.html"), width).locator("svg").count() == 4
    )


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """The report and a quality page of a study in which a condition and a region are markup."""
    root = tmp_path_factory.mktemp("hostile")
    study = simulate_study(root / "study", n_participants=3, n_runs=2, n_trials=30)
    for path in study.rglob("*_events.tsv"):
        write(path, read(path).replace("stop", HOSTILE))
    write(
        study / "sourcedata/atlas_dseg.tsv",
        f"index\tname\n1\t{HOSTILE}\n2\tM1\n3\tthird\n4\tfourth\n",
    )
    names = ["--atlas", atlas_of(study), "--treated", HOSTILE, "--mediator", HOSTILE]
    options = "--outcome M1 --glm lss --ar-order 2 --delta -0.3 --n-boot 30 --fd-threshold 0.5"
    arguments = [study, root / "out", "all", *names, *options.split(), "--nprocs", 1]
    assert app.main(list(map(str, arguments))) == 0
    return only(root, "*_report.html"), only(root, "sub-01_quality.html")


def words_and_addresses(path):
    """A page's text, and the `src` of its elements, as a parser finds them."""
    parser, pieces, addresses = HTMLParser(), [], []
    parser.handle_data = pieces.append
    parser.handle_starttag = lambda _, attributes: addresses.append(dict(attributes).get("src"))
    parser.feed(path.read_text(encoding="utf-8"))
    return " ".join("".join(pieces).split()), addresses


def test_names_stay_text_in_both_pages(hostile):
    for path in hostile:
        text, addresses = words_and_addresses(path)
        assert HOSTILE in text
        assert "x" not in addresses


def test_a_browser_shows_such_names_and_runs_nothing(browser, hostile):
    report, quality = (open_page(browser, path) for path in hostile)
    assert f"of {HOSTILE} vs go" in report.locator(".answer").inner_text()
    assert HOSTILE in quality.locator("main").inner_text()


def test_the_methods_follow_the_settings(hostile):
    text, _ = words_and_addresses(hostile[0])
    for words in ("Mumford JA", "AR(2)", "fixed at −0.3", "above 0.5 mm", "from a jackknife"):
        assert words in text
    assert "Rissman" not in text


@pytest.mark.parametrize(
    ("size", "options"),
    [
        ((1, 1), []),
        ((1, 6), ["--bootstrap", "wild"]),
        ((2, 3), ["--delta", "0.2"]),
        ((8, 1), ["--n-boot", "0"]),
        ((8, 2), ["--mediator", "all"]),
    ],
)
def test_every_kind_of_analysis_gets_a_report(cli, tmp_path, size, options):
    table = write(tmp_path / "trials.tsv", simulate_trials(PAPER, *size, 40, n_bystanders=2))
    assert cli(table, tmp_path / "out", "--n-boot", "20", *options, main=fit.main).code == 0
    page = only(tmp_path / "out", "*_report.html").read_text()
    assert "identification: " in page
    assert " nan" not in page


@pytest.mark.usefixtures("undrawn")
def test_a_second_table_is_not_called_an_option(cli, tmp_path):
    done = cli(tmp_path / "a.tsv", tmp_path / "b.tsv", "out", main=fit.main)
    assert "out is one argument too many" in done.err


def test_a_result_draws_its_figures_for_a_notebook():
    result = cma_neuro.fit(
        simulate_trials(FMRI_LIKE, 8, 3, 30, n_background=42),
        mediator="all",
        background="all",
        bootstrap="participant",
        n_boot=20,
    )
    for name in FIGURES:
        if name in ("moderation", "joint"):
            with pytest.raises(UsageError, match=r"moderator|joint"):
                result.plot(name)
        else:
            assert "<svg" in result.plot(name)._repr_svg_()
    with pytest.raises(UsageError, match="Did you mean 'forest'"):
        result.plot("forrest")
