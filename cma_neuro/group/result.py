"""What `cma_neuro.fit` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from cma_neuro.bids import derivatives
from cma_neuro.bids.derivatives import Destination, GroupOutputs, Question
from cma_neuro.config.methods import METHODS
from cma_neuro.errors import DataError, UsageError, suggest
from cma_neuro.group.description import Description
from cma_neuro.group.findings import Evidence, Findings
from cma_neuro.group.tables import ON_REQUEST, TABLES
from cma_neuro.group.words import format_warnings, render, write_claim, write_summary
from cma_neuro.io.files import Content, fingerprint, require_file
from cma_neuro.io.tsv import read_tsv, tsv_bytes
from cma_neuro.migration import RETIRED_METHODS, RETIRED_TABLES, upgrade_result
from cma_neuro.settings import MediationSettings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OTHER_TABLES = {
    "quality": "The quality of each run's data and trial model.",
    "peaks": "The strongest voxel of each cluster.",
}
_UNITS = {
    "A": "mediator per unit of treatment",
    "B": "outcome per unit of mediator",
    "C, C_total, AB_product, AB_difference": "outcome per unit of treatment",
    "delta": "correlation",
}


def save_result(
    result: "MediationResult",
    destination: Destination,
    question: Question,
    extra_tables: Mapping[str, pd.DataFrame] | None = None,
    extra_files: Callable[[GroupOutputs], Mapping[Path, Content]] | None = None,
    provenance: Mapping[str, Any] | None = None,
) -> Path:
    """Write the tables with their sidecars, all or nothing. Returns the path of the estimates."""
    tables = {name: result.table(name) for name in result.table_names} | dict(extra_tables or {})
    contents = {name: tsv_bytes(table) for name, table in tables.items()}
    sidecar = {
        "Description": _describe("estimates"),
        "Units": _UNITS,
        "Question": question.digest,
        "Settings": result.settings.model_dump(mode="json"),
        "Analysis": asdict(result.description),
        "Evidence": result.evidence,
        "Identification": result.identification.verdict,
        "Warnings": result.warnings,
        "NumericColumns": {
            name: list(map(str, table.select_dtypes("number"))) for name, table in tables.items()
        },
        "ColumnTypes": {name: _list_exact_types(table) for name, table in tables.items()},
    }
    derivatives.prepare_folder(destination.root)
    with destination.reserve(question.finds_taken) as outputs:
        main = outputs.table("estimates")
        files = dict(extra_files(outputs)) if extra_files else {}
        for name, content in contents.items():
            files[outputs.table(name)] = content
            if name != "estimates":
                about = {"Description": _describe(name), "Sources": [f"bids::group/{main.name}"]}
                files[derivatives.sidecar_path(outputs.table(name))] = derivatives.stamp(about)
        outdated = [outputs.report, *outputs.figures()]
        derivatives.write_with_sidecar(main, files, sidecar | dict(provenance or {}), outdated)
    return main


def _list_exact_types(table: pd.DataFrame) -> dict[str, str]:
    """Give the type of each column of integers or booleans, which its text does not show."""
    types = {str(name): str(kind) for name, kind in table.dtypes.items()}
    return {name: kind for name, kind in types.items() if kind.startswith(("int", "uint", "bool"))}


def _describe(table: str) -> str:
    return _OTHER_TABLES.get(table) or RETIRED_TABLES.get(table) or TABLES[table].summary


def read_result(
    path: Path,
) -> tuple[MediationSettings, Description, Mapping[str, Callable[[], pd.DataFrame]]]:
    """Read the parts of the `MediationResult` whose table of estimates is at `path`."""
    outputs, sidecar = GroupOutputs.from_estimates(path), derivatives.read_sidecar(path)
    upgraded = upgrade_result(sidecar)
    makers = {
        name: read_tsv(outputs.table(name), numeric, upgraded["ColumnTypes"].get(name)).copy
        for name, numeric in upgraded["NumericColumns"].items()
        if outputs.table(name).is_file()
    }
    if derivatives.read_sidecar(path) != sidecar:
        raise DataError(f"{path}: another analysis replaced it while it was read. Open it again.")
    return _stored_settings(upgraded["Settings"]), Description(**upgraded["Analysis"]), makers


def _stored_settings(values: dict[str, Any]) -> MediationSettings:
    """Rebuild a result's settings, which may name methods that can no longer be asked for."""
    methods = tuple(values["methods"])
    offered = [method for method in methods if method not in RETIRED_METHODS]
    settings = MediationSettings(**values | {"methods": offered})
    return settings.model_copy(update={"methods": methods})


@dataclass(frozen=True)
class Identification:
    """How well the differences between runs identify the confounding δ, for one mediator.

    δ shows only in how the direct effect moves with A, the treatment's effect on the mediator,
    from run to run. If A varies no more than its noise, the methods nc, h, m and ts still return
    a number, which means nothing. The verdict says whether to believe them. It does not concern
    the method bg. Get one from `MediationResult.identification`.

    Attributes
    ----------
    verdict : {"strong", "weak", "none"}
        "strong" needs `p_a_varies` below 0.01, an interval for δ no wider than 0.5, an estimate
        inside the range searched (±0.9), and at least 10 participants. "weak" needs `p_a_varies`
        below 0.05 and an interval no wider than 1.2.
    reason : str
        The grounds for the verdict, in words.
    p_a_varies : float
        The p-value of the test that A is the same in every run.
    reliability_within, reliability_between : float
        The share of the variance of the estimated A that is not sampling noise: among a
        participant's runs, and among participants. NaN if the design lacks that level.
    delta, delta_lower, delta_upper : float
        The estimate of δ by the method nc, and the ends of its 95% interval.
    sign_change_delta : float
        The δ at which the indirect effect would be 0, and beyond which it changes sign.
    """

    verdict: Literal["strong", "weak", "none"]
    reason: str
    p_a_varies: float
    reliability_within: float
    reliability_between: float
    delta: float
    delta_lower: float
    delta_upper: float
    sign_change_delta: float


class _NoSuchTableError(UsageError, AttributeError):
    """An AttributeError too, so that `hasattr` can ask whether a result has a table."""


class _Table:
    """A table as an attribute, made when it is first used and documented in `TABLES`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, self.__doc__ = name, TABLES[name].docstring

    def __get__(self, result: "MediationResult | None", owner: type) -> pd.DataFrame:
        return self if result is None else result.table(self.name)


@dataclass(eq=False, repr=False)
class MediationResult:
    """The estimates of a mediation analysis, with its diagnostics and warnings.

    `fit` and `load_result` return one. Print it, or show it in a notebook, for a summary with the
    `claim` that the data allow, and read its `warnings`. The numbers are in `estimates` and the
    other tables. Each table is an attribute, a pandas DataFrame that is made when it is first used.
    Which tables there are depends on the question: `table_names` lists them, and any other raises
    `UsageError`.

    After a search, `estimates`, `verdicts` and a moderator's tables cover every candidate, and
    the diagnostic tables only the top one.

    Attributes
    ----------
    settings : cma_neuro.settings.MediationSettings
        The question and the options, as they were given.
    description : object
        What was fitted to what. It has the names `treatment`, `outcome`, `mediators` (after a
        search, the best first) and `methods`; the `contrast` in words; and the numbers used,
        `n_participants`, `n_runs`, `n_trials` and `background_regions`.

    Examples
    --------
    >>> import cma_neuro
    >>> from cma_neuro.simulate import simulate_trials
    >>> result = cma_neuro.fit(simulate_trials(n_participants=20), methods="nc", n_boot=200)
    >>> result.description.n_runs
    80

    The indirect effect if there were no confounding, and with δ = −0.5:

    >>> curve = result.sensitivity.query("parameter == 'AB_product'").round(2)
    >>> indirect = curve.set_index("delta")["estimate"].to_dict()
    >>> indirect[0.0], indirect[-0.5]
    (0.13, 0.31)
    """

    settings: MediationSettings
    description: Description
    _makers: Mapping[str, Callable[[], pd.DataFrame]]
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    estimates = _Table()
    verdicts = _Table()
    notices = _Table()
    inputs = _Table()
    exclusions = _Table()
    trials = _Table()
    participants = _Table()
    runs = _Table()
    profile = _Table()
    sensitivity = _Table()
    diagnostics = _Table()
    b_by_condition = _Table()
    leave_one_out = _Table()
    residuals = _Table()
    background = _Table()
    lookalikes = _Table()
    joint = _Table()
    bootstrap = _Table()
    moderation = _Table()
    moderation_pairs = _Table()
    moderation_curve = _Table()
    moderator_levels = _Table()

    @property
    def table_names(self) -> list[str]:
        """The names of the tables that this result has, as a list.

        Without the option `diagnostics` or the methods ts, h, m or h-ts, it leaves out `profile`,
        `diagnostics`, `leave_one_out`, `residuals` and `bootstrap`. The result of `fit` makes those
        if they are used, but they are not saved.
        """
        hidden = [] if self._has_diagnostics else [x for x in TABLES if TABLES[x].on_request]
        return [name for name in self._makers if name not in hidden]

    @property
    def _has_diagnostics(self) -> bool:
        by_likelihood = any(METHODS[name].overconfident for name in self.description.methods)
        return self.settings.diagnostics or by_likelihood

    def table(self, name: str) -> pd.DataFrame:
        """Get a table by its name, as the attribute of that name does.

        Parameters
        ----------
        name : str
            One of `table_names`.

        Returns
        -------
        pandas.DataFrame
            The result's own table. Copy it before you change it.

        Raises
        ------
        UsageError
            If this result has no such table.
        """
        if name not in self._makers:
            message = f"This result has no table {name!r}. {suggest(name, self._makers)}"
            if name in TABLES and TABLES[name].on_request and not self._has_diagnostics:
                message = f"This result has no table {name!r}. {ON_REQUEST}"
            raise _NoSuchTableError(message)
        if name not in self._tables:
            self._tables[name] = self._makers[name]()
        return self._tables[name]

    @property
    def evidence(self) -> Evidence:
        """The grade of the evidence for the first mediator, which in a search is the top one.

        - "specific": its indirect effect passes bg and it stands out from its `lookalikes`, or it
          passes nc with δ identified. The regions do not speak against the direction, and no
          other doubt weakens the test.
        - "shared": it passes quiet, or one of those with a doubt. A cause that a few regions
          share, or the reverse direction, could be behind that.
        - "unadjusted": it passes only if there is no confounding.
        - "none": an indirect effect is not established, which does not rule one out.

        The column ``evidence`` of `verdicts` has every mediator's grade, unless the result was
        saved before release 0.3.0. The grades are cma-neuro's own, and have not been peer reviewed.
        """
        return Findings(self).first.evidence

    @property
    def identification(self) -> Identification:
        """The `Identification` of δ for the first mediator, which in a search is the top one."""
        return self.identification_of(self.description.mediators[0])

    def identification_of(self, mediator: str) -> Identification:
        """Say how well the data identify δ for one of several mediators.

        Parameters
        ----------
        mediator : str
            A mediator that was named, or any candidate of a search.

        Returns
        -------
        Identification
            The verdict and its grounds.

        Raises
        ------
        UsageError
            If no mediator of that name was fitted.
        """
        self._require_mediator(mediator)
        row = self.verdicts.set_index("mediator").loc[mediator]
        return Identification(*(row[each.name] for each in fields(Identification)))

    @property
    def warnings(self) -> list[str]:
        """All that a reader of the estimates should know, as a list of messages.

        The table `notices` has the same warnings, with a code for each.
        """
        return format_warnings(self.notices, several=len(self.description.mediators) > 1)

    @property
    def claim(self) -> str:
        """What the data allow a paper to say, as text of at most 70 words.

        Its first sentence says what was tested and passed. It covers all mediators or a whole
        search. Doubts that do not fit in it are among the `warnings`.
        """
        return write_claim(Findings(self.as_shown()))

    def as_shown(self) -> "MediationResult":
        """Give the result in the units of its summary, figures and report.

        The tables are in the outcome's own units. For an outcome with two values, such as right
        or wrong, the summary, figures and report give percentage points instead.

        Returns
        -------
        MediationResult
            A result whose tables are in percentage points, or for any other outcome this one.
        """
        if self.description.outcome_step in (0, 100):
            return self
        factor = 100 / self.description.outcome_step

        def shown(name: str) -> pd.DataFrame:
            table = self.table(name)
            return TABLES[name].rescale(table, factor) if name in TABLES else table

        makers = {name: partial(shown, name) for name in self._makers}
        return MediationResult(self.settings, replace(self.description, outcome_step=100.0), makers)

    def _require_mediator(self, name: str) -> None:
        fitted = self.description.mediators
        if name not in fitted:
            raise UsageError(f"There is no mediator {name!r}. {suggest(name, fitted)}")

    def plot(
        self,
        figure: str = "paths",
        mediator: str | None = None,
        *,
        method: str | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        narrow: bool = False,
    ) -> "Figure":
        """Draw a figure, as the report does.

        Parameters
        ----------
        figure : str, default "paths"
            Which figure:

            - "paths": the path diagram with its effects, and what they assume.
            - "participants": each participant's own paths a and b.
            - "evidence": the indirect effect at each adjustment, and the mediator's look-alikes.
            - "forest": the indirect effect, the direct effect and δ by each method.
            - "sensitivity": the indirect effect at each δ that one might assume.
            - "background": the mediator among the background regions, if there are any.
            - "profile": the log-likelihood at each δ.
            - "bootstrap": the bootstrap's replicates of δ.
            - "levels": δ within participants, between them, and from each run alone.
            - "runs": each run's own coefficients.
            - "qq": the residuals against the normal distribution.
            - "conditions": B in treated and in control trials.
            - "moderation": the effects by the moderator, if there is one.
            - "ranking": the indirect effects of several mediators, or a search's top candidates.
            - "joint": the indirect effects of a joint model, and their sum.
        mediator : str, optional
            The mediator to show; by default the first, or in "paths" all that were named. After a
            search, the other candidates have only "paths", "forest" and "moderation".
        method : str, optional
            The method whose numbers "paths" shows; by default the one that the claim quotes. In
            "forest", "bootstrap", "moderation", "ranking" and "joint", the only one to show.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, with one for each panel; by default in a new figure.
        narrow : bool, default False
            Put panels one above the other, as for a journal's column.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it. Elsewhere, call its ``savefig``.

        Raises
        ------
        UsageError
            If there is no such figure, mediator or method, or nothing to show in the figure.
        """
        from cma_neuro.figures.by_name import plot_finding  # matplotlib is slow to import

        name = mediator or self.description.mediators[0]
        self._require_mediator(name)
        found, alone = Findings(self.as_shown())[name], mediator is not None
        return plot_finding(found, figure, method=method, ax=ax, narrow=narrow, alone=alone)

    def save(self, output_dir: str | Path, name: str | None = None) -> Path:
        """Write each of `table_names` as a TSV file with a JSON sidecar.

        Parameters
        ----------
        output_dir : path
            A derivatives folder, which is made if need be. The files go in its folder ``group``.
        name : str, optional
            Names the analysis in its files, in letters, digits and +. An earlier analysis of that
            name is replaced, and its report and figures are deleted. By default nothing is lost:
            the name is the first of cma, cma2, cma3, ... that no other result has.

        Returns
        -------
        pathlib.Path
            The table of estimates, ``group/desc-<name>_estimates.tsv``. `load_result` opens it.

        Raises
        ------
        UsageError
            If `name` has other characters.
        OSError
            If the files cannot be written. The error is a `CmaError` too.
        """
        # A table in memory has no path, so only the numbers can show that it is the same one.
        rows = pd.util.hash_pandas_object(self.estimates).tolist()
        digest = fingerprint(self.settings.model_dump(mode="json"), rows)
        return save_result(self, Destination(Path(output_dir), name), Question(digest))

    def __str__(self) -> str:
        return write_summary(Findings(self.as_shown()), self.warnings)

    def __repr__(self) -> str:
        about = self.description
        return (
            f"<MediationResult of {len(about.mediators)} mediator(s) by {', '.join(about.methods)}>"
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        from cma_neuro.figures.style import svg_address, svg_bytes  # matplotlib is slow to import

        picture = svg_address(svg_bytes(self.plot()))
        findings = Findings(self.as_shown())
        return render("notebook.html", findings=findings, picture=picture, warnings=self.warnings)


def build_graded_result(
    settings: MediationSettings,
    description: Description,
    makers: Mapping[str, Callable[[], pd.DataFrame]],
) -> MediationResult:
    """Build a result with these tables, and add the grades that follow to its verdicts."""
    ungraded = MediationResult(settings, description, makers)
    shared = {name: partial(ungraded.table, name) for name in makers}
    return MediationResult(
        settings, description, shared | {"verdicts": partial(_add_grades, ungraded)}
    )


def _add_grades(result: MediationResult) -> pd.DataFrame:
    table, findings = result.verdicts.copy(), Findings(result)
    table.insert(1, "evidence", [findings[name].evidence for name in table["mediator"]])
    return table


def load_result(estimates_file: str | Path) -> MediationResult:
    """Open an analysis that a command, an interface or `MediationResult.save` has written.

    Parameters
    ----------
    estimates_file : path
        An ``*_estimates.tsv``, as in the folder ``group`` of the outputs. The other tables are read
        from beside it at once, so later changes to the folder do not reach the result.

    Returns
    -------
    MediationResult
        The saved result. Nothing is fitted again.

    Raises
    ------
    MissingInputError
        If the file or its JSON sidecar does not exist.
    UsageError
        If the file is not named as a table of estimates is.
    DataError
        If the files are damaged, or another analysis replaced them while they were read.

    Examples
    --------
    >>> import tempfile
    >>> import cma_neuro
    >>> from cma_neuro.simulate import simulate_trials
    >>> result = cma_neuro.fit(simulate_trials(n_participants=5), methods="kkb", n_boot=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = result.save(folder, name="pilot")
    ...     opened = cma_neuro.load_result(path)
    >>> path.name
    'desc-pilot_estimates.tsv'
    >>> opened.claim == result.claim
    True
    """
    return MediationResult(*read_result(require_file(Path(estimates_file).absolute())))
