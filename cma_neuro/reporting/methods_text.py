"""A methods paragraph, made from the settings that were really used."""

from collections.abc import Collection, Iterator

from cma_neuro.bids import confounds
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.errors import counted, in_prose, listing
from cma_neuro.first_level.records import RunRecord
from cma_neuro.glm.timing import LIBRARY
from cma_neuro.group.description import Analysis, Description
from cma_neuro.group.trials.moderator import SLOPE
from cma_neuro.io.columns import match_name
from cma_neuro.mediation.adjustment import FAR, FAR_AMONG_SPIKES
from cma_neuro.mediation.background import N_LOOKALIKES
from cma_neuro.mediation.moderation import SEPARATE_P
from cma_neuro.mediation.moments import DELTA_EDGE
from cma_neuro.migration import lookalikes_limit_grade, rename_method
from cma_neuro.regions.catalogue import coverage_sentence
from cma_neuro.settings import MediationSettings
from cma_neuro.version import __version__

#: By the words that cite them.
_REFERENCES = {
    "Baron and Kenny, 1986": (
        "Baron RM, Kenny DA (1986). The moderator–mediator variable distinction in social "
        "psychological research. Journal of Personality and Social Psychology 51, 1173–1182."
    ),
    "Benjamini and Hochberg, 1995": (
        "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate. "
        "Journal of the Royal Statistical Society B 57, 289–300."
    ),
    "Fieller's (1954)": (
        "Fieller EC (1954). Some problems in interval estimation. "
        "Journal of the Royal Statistical Society B 16, 175–185."
    ),
    "Kay et al., 2013": (
        "Kay KN, Rokem A, Winawer J, Dougherty RF, Wandell BA (2013). GLMdenoise: a fast, "
        "automated technique for denoising task-based fMRI data. Frontiers in Neuroscience 7, 247."
    ),
    "Kenny et al., 2003": (
        "Kenny DA, Korchmaros JD, Bolger N (2003). Lower level mediation in multilevel models. "
        "Psychological Methods 8, 115–128."
    ),
    "Mumford et al., 2012": (
        "Mumford JA, Turner BO, Ashby FG, Poldrack RA (2012). Deconvolving BOLD activation in "
        "event-related designs for multivoxel pattern classification analyses. "
        "NeuroImage 59, 2636–2643."
    ),
    "Prince et al., 2022": (
        "Prince JS, Charest I, Kurzawski JW, Pyles JA, Tarr MJ, Kay KN (2022). Improving the "
        "accuracy of single-trial fMRI response estimates using GLMsingle. eLife 11, e77599."
    ),
    "Rissman et al., 2004": (
        "Rissman J, Gazzaley A, D'Esposito M (2004). Measuring functional connectivity during "
        "distinct stages of a cognitive task. NeuroImage 23, 752–763."
    ),
    "Schuemie et al., 2018": (
        "Schuemie MJ, Hripcsak G, Ryan PB, Madigan D, Suchard MA (2018). Empirical confidence "
        "interval calibration for population-level effect estimation studies in observational "
        "healthcare data. Proceedings of the National Academy of Sciences 115, 2571–2577."
    ),
    "Wu, 1986": (
        "Wu CFJ (1986). Jackknife, bootstrap and other resampling methods in regression "
        "analysis. The Annals of Statistics 14, 1261–1295."
    ),
    "Zhao and Luo (2014, 2023)": (
        "Zhao Y, Luo X (2014). Estimating causal mediation effects under correlated errors. "
        "arXiv:1410.7217."
    ),
    "Luo (2014, 2023)": (
        "Zhao Y, Luo X (2023). Multilevel mediation analysis with structured unmeasured "
        "mediator-outcome confounding. Computational Statistics & Data Analysis 179, 107623."
    ),
    "Zou and Donner, 2008": (
        "Zou GY, Donner A (2008). Construction of confidence limits about effect measures: a "
        "general approach. Statistics in Medicine 27, 1693–1702."
    ),
}
_OF_TABLES = {
    "lookalikes": (
        f"The mediator's slope was compared with those of the {N_LOOKALIKES} background regions "
        "that correlated most with it beyond the components, and the evidence was graded by "
        "cma-neuro's own rules, which have not been peer reviewed."
    ),
    "b_by_condition": (
        "B was compared between the conditions by a paired test of the slopes at the 1% level, "
        "allowing for the difference that unequal noise could cause under confounding."
    ),
    "study_size": (
        "The size of study that would identify δ was projected from the estimated variances, by "
        "the normal limit of the noise-corrected estimator."
    ),
}
_CONFOUNDS = {
    "motion6": "six motion parameters",
    "motion24": "six motion parameters with their derivatives and the squares of both",
    "acompcor": "up to six anatomical CompCor components",
}


def method_name(about: Description, settings: MediationSettings, name: str) -> str:
    """Name a method as it was used in this analysis: at a given δ, nc and h-ts are ts."""
    if settings.delta is not None and name in ("nc", "nc-plain", "h-ts"):
        name = "ts"
    method = METHODS[rename_method(about.format_version, name)]
    return f"{method.sentence} ({method.citation})" if method.citation else method.sentence


def methods_text(
    about: Description,
    settings: MediationSettings,
    runs: list[RunRecord],
    tables: Collection[str] = (),
) -> tuple[list[str], list[str]]:
    """Write the methods' paragraphs, and list the references that they cite.

    `runs` are the trial tables' records, and `tables` names the result's tables that have rows.
    """
    paragraphs = [" ".join(_trial_model(runs))] if runs else []
    parts = (_model, _covariates, _design, _estimators, _joint, _inference)
    paragraphs.append(" ".join(text for part in parts for text in part(about, settings)))
    paragraphs[-1] += "".join(f" {text}" for name, text in _OF_TABLES.items() if name in tables)
    if "lookalikes" in tables and lookalikes_limit_grade(about.format_version):
        paragraphs[-1] += (
            " The top grade was withheld if the slopes of those regions spoke against a path from "
            "the mediator to the outcome."
        )
    text = " ".join(paragraphs)
    return paragraphs, [entry for citation, entry in _REFERENCES.items() if citation in text]


def _span(values: Collection[float]) -> str:
    least, most = min(values), max(values)
    return f"{least:g}" if least == most else f"{least:g} to {most:g}"


def _trial_model(runs: list[RunRecord]) -> Iterator[str]:
    model, regions = runs[0].settings, runs[0].region_settings
    scaled = ", in percent of its mean over the run" if model.scaling == "psc" else ""
    yield f"Each region's series was the mean of its usable voxels{scaled}."
    for name, region in runs[0].regions.items():
        if region.weight_shares is not None:
            yield coverage_sentence(name, min(run.regions[name].coverage or 0 for run in runs))
            if scaled:
                yield "It was scaled by its voxels' mean signal, weighted without the signs."
    for key, definition in regions.items():
        if isinstance(definition, str) and definition.startswith("sphere:"):
            *centre, radius = definition.removeprefix("sphere:").split(",")
            yield (
                f"{key.removeprefix('roi ')} was a sphere of radius {radius} mm at "
                f"({', '.join(centre)})."
            )
    trials = f"trial of the types {listing(model.trial_types)}" if model.trial_types else "trial"
    how = "in one model per run (Rissman et al., 2004)"
    if model.glm == "lss":
        how = "in a model of its own, beside the mean responses (Mumford et al., 2012)"
    elif model.ridge:
        how += f", with a ridge penalty of {model.ridge:g} times the trial regressors' squared norm"
    yield (
        f"The response to each {trials} was estimated with the SPM canonical haemodynamic "
        f"response function and its time derivative, {how}."
    )
    if model.glm == "lsa" and model.ridge and runs[0].treatment_inflation is not None:
        yield (
            "The effects of the trial types and the treatment were not penalised, and each "
            "trial's departure from them was rescaled to undo the shrinkage."
        )
    if model.hrf == "fitted":
        yield (
            "For each participant and region, the latency and width of that function were chosen "
            f"from a library of {len(LIBRARY)} shapes (after Prince et al., 2022), by the "
            "likelihood of one mean response to all trials of their runs, with random trial "
            "amplitudes and blind to the treatment. A region without a clear response, and any "
            "single voxel, kept the canonical shape."
        )
    if model.trial_types:
        yield "Any other events had one regressor, with its derivative, for each type."
    if model.fill_from:
        sides = {"next": "after it", "previous": "before it"}
        side = sides.get(model.fill_from, "on whichever side of it held such values in its run")
        yield (
            f"Values that a trial's own event lacked were taken from the events {side}, never "
            "past a neighbouring trial."
        )
    if model.ignore_trial_types:
        yield f"Events of the types {listing(model.ignore_trial_types)} were not modelled."
    yield (
        f"The repetition time was {_span([run.repetition_time for run in runs])} s, with the "
        f"first volume at {_span([run.start_time for run in runs])} s."
    )
    yield from _nuisance(runs)
    if model.ar_order:
        yield (
            f"Data and design were prewhitened with an AR({model.ar_order}) model, estimated "
            "for each run and region."
        )


def _nuisance(runs: list[RunRecord]) -> Iterator[str]:
    model = runs[0].settings
    strategies = confounds.chosen_strategies(model.confounds, runs[0].confounds)
    nuisance, covered = [], {"none"}
    if strategies:
        nuisance = [_CONFOUNDS["motion24"], *_of_strategies(strategies.values(), runs)]
        covered |= {*strategies, "motion6", "motion24"}
    nuisance += [_CONFOUNDS.get(name, name) for name in model.confounds if name not in covered]
    if any(name.startswith("cosine") for run in runs for name in run.confounds):
        nuisance.append("fMRIPrep's cosine drift terms")
    elif model.high_pass:
        nuisance.append(f"cosine drift terms with a cut-off of {model.high_pass:g} s")
    yield f"The same model held {', '.join(nuisance)}{' and ' if nuisance else ''}a constant."
    if strategies:
        named = " and ".join(map(repr, strategies))
        yield f"The confounds followed nilearn's denoising strategy {named}."
    censored = sum(run.quality.censored for run in runs)
    volumes = sum(run.quality.volumes for run in runs)
    if any(strategy.scrubs for strategy in strategies.values()):
        yield (
            "Volumes flagged in the confounds, with a framewise displacement above "
            f"{model.fd_threshold or confounds.SCRUB_DISPLACEMENT:g} mm or with a "
            f"standardised DVARS above {confounds.SCRUB_DVARS:g} were censored, as were "
            f"remaining stretches of fewer than {confounds.SHORTEST_STRETCH} volumes "
            f"({censored / volumes:.1%} of all volumes)."
        )
    elif censored or model.fd_threshold:
        which = "Volumes flagged in the confounds"
        if model.fd_threshold:
            which += f" or with a framewise displacement above {model.fd_threshold:g} mm"
        yield f"{which} were censored ({censored / volumes:.1%} of all)."


def _of_strategies(
    strategies: Collection[confounds.Strategy], runs: list[RunRecord]
) -> Iterator[str]:
    if expansions := max(len(strategy.tissue_expansions) for strategy in strategies):
        more = " with their derivatives and the squares of both" if expansions > 1 else ""
        yield f"the mean signals of white matter and cerebrospinal fluid{more}"
    if any(strategy.compcor for strategy in strategies):
        counts = [sum(x.startswith("a_comp_cor") for x in run.confounds) for run in runs]
        yield f"the anatomical CompCor components that fMRIPrep retained ({_span(counts)} per run)"


def _model(about: Description, settings: MediationSettings) -> Iterator[str]:
    searched = settings.searches_regions or settings.searches_voxels
    mediators = listing(about.mediators)
    if searched:
        mediators = "each voxel" if about.voxels else f"each of {len(about.mediators)} candidates"
    if settings.joint:
        mediators += ", in one model,"
    elif searched or len(about.mediators) > 1:
        mediators += ", one at a time,"
    levels = {1: "single-level", 2: "two-level", 3: "three-level"}[about.levels]
    yield (
        f"Mediation of the effect of {about.contrast} on {about.outcome} by {mediators} was "
        f"estimated with the {levels} correlated-error model of Zhao and Luo (2014, 2023) in "
        f"cma-neuro {__version__} ({about.sample})."
    )
    if about.outcome_step:
        yield (
            f"The chance that {about.outcome} was {about.outcome_event} was modelled as linear, "
            "with one residual variance for all runs, and effects are given in percentage points."
        )


def _adjusts_runs(about: Description, settings: MediationSettings) -> bool:
    """Whether nc, with its adjustments, estimated δ."""
    methods = [rename_method(about.format_version, name) for name in about.methods]
    return "nc" in methods and settings.delta is None


def _covariates(about: Description, settings: MediationSettings) -> Iterator[str]:
    of_trials = [x for x in settings.covariates if match_name(x, about.run_covariates) is None]
    done = ["centred"] if settings.center else []
    if of_trials:
        done.append(f"adjusted for {listing(of_trials)}")
    if done:
        yield f"Variables were {' and '.join(done)} within runs."
    if about.run_covariates:
        role = (
            "adjusted only the noise-corrected estimator's comparison between runs"
            if _adjusts_runs(about, settings)
            else "adjusted none of the estimates"
        )
        yield f"Being constant within runs, {listing(about.run_covariates)} {role}."


def _design(about: Description, settings: MediationSettings) -> Iterator[str]:
    if "levels" in about.adjustments:
        yield (
            "Differences between the treatment's levels that the contrast does not express were "
            "taken out of the residuals."
        )
    if "order" in about.adjustments:
        yield (
            "Within runs, variables were adjusted for a trend over trials (linear, logarithmic and "
            "quadratic), the previous trial's treatment, and the treatment's interaction with the "
            "logarithmic trend. The last two, and a trend that the design confounded with the "
            "treatment, were made orthogonal to the treatment."
        )
    elif about.adjustments:
        yield "The order of trials was not known, so no trend or carry-over was adjusted for."
    if "shared_slopes" in about.adjustments:
        yield "Runs that were too short for their own slopes on such terms shared them."
    if "far_out" in about.adjustments and (about.background_regions or not about.voxels):
        judged = [] if about.voxels else ["the mediator"]
        judged += ["the background's mean"] if about.background_regions else []
        whose = (
            f" for {about.mediators[0]}" if len(about.mediators) > 1 and not about.voxels else ""
        )
        yield (
            f"Trials on which {' or '.join(judged)} lay over {FAR:g} robust standard deviations "
            f"from its run's and condition's median, or over {FAR_AMONG_SPIKES:g} if such trials "
            f"were frequent, were left out ({counted(about.n_far_out, 'trial')}{whose})."
        )
    if about.equal_weights:
        named = not (settings.searches_regions or settings.searches_voxels)
        whose = f" of {listing(about.equal_weights)}" if named else ""
        why = "the outcome had two values" if about.outcome_step else "it differed between them"
        yield f"The two conditions were weighted equally in B{whose}, since {why}."


def _estimators(about: Description, settings: MediationSettings) -> Iterator[str]:
    def by(*kinds: str) -> str:
        chosen = (name for name in about.methods if METHODS[name].delta in kinds)
        return ", and by ".join(
            dict.fromkeys(method_name(about, settings, name) for name in chosen)
        )

    yield "Confounding was expressed as the correlation δ between the two regressions' errors."
    if settings.delta is not None:
        if names := by("estimated", "given"):
            yield f"With δ fixed at {settings.delta:g}, effects were estimated by {names}."
    elif names := by("estimated"):
        yield (
            f"Assuming that {METHODS['nc'].assumes}, δ and the effects were estimated from "
            f"differences between runs by {names}."
        )
        if _adjusts_runs(about, settings):
            yield from _noise_corrected(about)
    yield from _beyond_background(about, settings)
    if names := by("zero"):
        apart = (
            "In a separate analysis, effects"
            if by("estimated", "given", "background")
            else "Effects"
        )
        yield f"{apart} without confounding were estimated by {names}."
    if about.detailed:
        yield f"A sensitivity analysis assumed each δ from −{DELTA_EDGE} to {DELTA_EDGE} in turn."
    if settings.macc_compatible:
        yield (
            "The likelihood methods followed the conventions of the R package macc 1.0.1, and as "
            "there, nothing was done about trends, pooled levels or far-out trials."
        )


def _beyond_background(about: Description, settings: MediationSettings) -> Iterator[str]:
    regions = counted(about.background_regions, "background region")
    made_of = {
        "quiet": f"the half of {regions} with the smallest t statistics of the treatment's effect",
        "bg": regions,
    }
    for method in (name for name in BACKGROUND_METHODS if name in about.methods):
        yield (
            "Effects beyond background activity were estimated by "
            f"{method_name(about, settings, method)}, which has not been peer reviewed. Each "
            "participant's outcome was regressed on the mediator and on the leading principal "
            f"components of {made_of[method]}, with the treatment and covariates taken out. Each "
            "of those regions then took the mediator's place, and their spread calibrated the "
            "intervals and p-values."
        )


def _noise_corrected(about: Description) -> Iterator[str]:
    removed = ["what participants shared for a run's label"] if about.n_participants > 1 else []
    if about.background_regions:
        regions = counted(about.background_regions, "background region")
        removed.append(f"the gain and the shared response of {regions}")
    yield (
        "The noise-corrected estimator has not been peer reviewed. It weighed runs by their "
        f"precision{', and took out ' if removed else ''}{', and '.join(removed)}."
    )
    if about.noise_from_scatter:
        yield (
            "Since the trials came in blocks, it compared participants only, and took the "
            "sampling noise from the scatter of their runs."
        )


def _joint(about: Description, settings: MediationSettings) -> Iterator[str]:
    if not settings.joint:
        return
    yield (
        "The outcome was regressed on all mediators at once, so each indirect effect is with the "
        "other mediators held fixed, and each mediator's δ is a partial correlation given them."
    )
    if _adjusts_runs(about, settings):
        yield "The noise-corrected estimator solved for all δ together, with one equation for each."
    yield (
        "The indirect effects were also summed, and their pairwise differences were tested with "
        "control of the false discovery rate (Benjamini and Hochberg, 1995)."
    )


def _standard_errors(about: Description, settings: MediationSettings) -> Iterator[str]:
    units = "participants" if about.n_participants > 1 else "runs"
    bootstrapped = about.bootstrapped or []
    others = [name for name in about.methods if name not in bootstrapped]
    if bootstrapped:
        wild = settings.bootstrap == "wild"
        kind = "wild bootstrap replicates (Wu, 1986)" if wild else f"bootstrap resamples of {units}"
        which = f" of {in_prose(bootstrapped)}" if others else ""
        yield f"Standard errors{which} are from {settings.n_boot:,} {kind} (seed {settings.seed})."
    if others:
        source = "asymptotic" if about.levels == 1 else f"from a jackknife over {units}"
        yield f"{'All other standard' if bootstrapped else 'Standard'} errors are {source}."


def _intervals(about: Description, settings: MediationSettings) -> Iterator[str]:
    if about.levels == 1 and settings.macc_compatible and not about.bootstrapped:
        yield "Intervals are 95% Wald intervals."
        return
    yield (
        "Intervals are 95% t intervals. That of an indirect effect is the range of A × B over the "
        "matching confidence ellipse of A and B, and its p-value is the larger of theirs."
    )
    measured = []
    if "nc" in about.methods and settings.delta is None:
        measured.append("Fieller's (1954) interval for the noise-corrected estimator's δ")
    if set(BACKGROUND_METHODS) & set(about.methods):
        measured.append("the error that the negative controls show")
    if measured:
        yield f"Margins of error also take in {in_prose(measured)} (Zou and Donner, 2008)."


def _inference(about: Description, settings: MediationSettings) -> Iterator[str]:
    searched = settings.searches_regions or settings.searches_voxels
    if about.bootstrapped is None:
        yield "Intervals are those of the earlier release that fitted this result: see its report."
    else:
        yield from _standard_errors(about, settings)
        yield from _intervals(about, settings)
    if searched:
        yield (
            "Indirect effects were tested by the joint significance of both paths, with control "
            "of the false discovery rate (Benjamini and Hochberg, 1995)."
        )


def moderation_sentences(result: Analysis) -> Iterator[str]:
    if "moderation" not in result.table_names:
        return
    levels, methods = result.table("moderator_levels"), {*result.table("moderation")["method"]}
    name, between = levels["moderator"].iloc[0], levels["varies_between"].iloc[0]
    numeric, terms = levels["term"].iloc[0] == SLOPE, list(levels["term"].unique())
    if not numeric:
        how = (
            f"The effects were estimated for each of its levels ({listing(terms, most=len(terms))})"
        )
        if between == "trials":
            how += ", each with its own means and error variances in every run"
    elif between == "trials":
        how = "It entered each run's regressions with its products with treatment and mediator"
    else:
        how = "The runs' coefficients were regressed on it, with a random participant intercept"
    yield f"{name}, which varied between {between}, was examined as a moderator. {how}."
    if between == "trials":
        yield "The overall estimates were adjusted for it within runs."
    if numeric:
        yield "The slope of the indirect effect is that at the moderator's mean."
    if levels["nc_delta"].notna().any():
        apart = list(levels.loc[levels["nc_delta"] == "separate", "mediator"].unique())
        compared = "its lower and upper half" if numeric else "levels"
        yield (
            f"The noise-corrected estimator shared δ unless it differed between {compared} at "
            f"p < {SEPARATE_P}, which it did {f'for {listing(apart)}' if apart else 'not'}."
        )
    if methods & set(BACKGROUND_METHODS):
        change = "slope" if numeric else "difference"
        yield (
            f"Beyond background activity, the interval of a {change} in B was calibrated by the "
            f"same {change} in the background regions."
        )
    if result.settings.searches_regions:
        yield ("Each candidate's moderation was tested with control of the false discovery rate.")
