"""What a paper may say of any analysis, in short sentences with the conclusion first."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.errors import counted, in_prose
from cma_neuro.formatting import (
    FDR_LEVEL,
    SUM,
    excludes_zero,
    has_interval,
    in_words,
    joint_effect,
    number,
)
from cma_neuro.group.findings import GRADES, Finding, Findings, Test, covariance_matters
from cma_neuro.mediation.moments import DELTA_EDGE

#: A search names at most so many candidates at a time, and a claim so many look-alikes.
MOST_NAMED, _LOOKALIKES_NAMED = 6, 3
#: What a method that measures the confounding adjusts for; the others take it from the runs.
_ADJUSTMENTS = {"quiet": "brain-wide noise", "bg": "background activity"}
_BY_RUNS = "the confounding that differences between runs show"


def write_claim(findings: Findings, group: Sequence[Finding]) -> str:
    """Write the claim for one mediator, all in a joint model, or a search's candidates."""
    total = group[0].unconditional["C_total"]
    if not has_interval(total):
        advice = (
            "Nothing can be claimed without intervals: fit again with n_boot (--n-boot) above 0."
        )
        return " ".join([advice, *_accepted_stops(findings, group)])
    about, found = findings.about, [x for x in group if x.passes]
    change = "changed by" if excludes_zero(total) else "did not clearly change, at"
    sentences = [
        *_conclude(findings, group, found),
        f"For {about.contrast}, {about.outcome} {change} {about.effect(total, in_full=True)}.",
    ]
    if findings.searched:
        sentences += _describe_counts(findings)
    elif len(group) == 1:
        sentences += _describe_estimates(group[0])
    else:
        sentences += _describe_joint_estimates(findings)
    if against := [x.mediator for x in found if x.opposes_total]:
        sentences.append(
            f"The effect through {in_prose(against, MOST_NAMED)} works against the total effect."
        )
    sentences += [*_reservations(group, found), *_accepted_stops(findings, group)]
    return " ".join([*sentences, *_assumptions(findings, found)])


def describe_adjustment(findings: Findings, method: str) -> str:
    """Say what a method does about the confounding, as the opening of a sentence."""
    if method == "quiet":
        return "Beyond the noise in the regions that the treatment moved least"
    if method == "bg":
        return "Beyond the activity shared with all background regions"
    delta = METHODS[method].assumed_delta(findings.given_delta)
    if delta is None:
        return "With the confounding estimated from differences between runs"
    return f"If δ is {number(delta)}, as was assumed" if delta else "If there is no confounding"


def list_discoveries(findings: Findings, method: str) -> list[str]:
    """List the candidates or a map's peaks that pass by a method, the clearest first."""
    tests = {name: found.test(method) for name, found in findings.items()}
    passed = [name for name, test in tests.items() if test.sign]
    return sorted(passed, key=lambda name: -abs(tests[name].indirect.z))


def count_discoveries(findings: Findings, method: str) -> int:
    return findings.about.voxels.get(method) or len(list_discoveries(findings, method))


def describe_tested(findings: Findings) -> str:
    voxels = findings.about.voxels
    return counted(voxels["tested"], "voxel") if voxels else counted(len(findings), "candidate")


def tipping_sentence(found: Finding) -> str:
    if math.isnan(tipping := found.tipping_delta):
        return f"No confounding up to δ = ±{DELTA_EDGE} would bring the interval to 0."
    return f"Confounding of δ = {number(tipping, 2)} would bring the interval to 0."


def doubt_sentences(tests: Sequence[tuple[str, Test]], *, named: bool) -> list[str]:
    """Write a sentence for each doubt about these mediators' tests, with their names if `named`."""
    concerned = defaultdict(list)
    for name, test in tests:
        for doubt in test.doubts:
            concerned[doubt].append(name)
    return [
        f"But for {in_prose(dict.fromkeys(names), MOST_NAMED)}, {doubt.clause}."
        if named and doubt.scope != "study"
        else f"But {doubt.clause}."
        for doubt, names in concerned.items()
    ]


def _conclude(findings: Findings, group: Sequence[Finding], found: list[Finding]) -> Iterator[str]:
    """Say what was tested and what passed, best grade first. Never call an effect absent."""
    effect = f" of {findings.about.contrast} on {findings.about.outcome}"
    if findings.searched and not found:
        yield _conclude_empty_search(findings, effect)
        return
    names = defaultdict(list)
    judged = found if findings.searched else group
    for each in sorted(judged, key=lambda x: GRADES.index(x.evidence)):
        names[_describe_standing(each)].append(each.mediator)
    for standing, mediators in names.items():
        most = MOST_NAMED if findings.searched else len(mediators)
        through = ("each of " if len(mediators) > 1 else "") + in_prose(mediators, most)
        yield f"The indirect effect{effect} through {through} {standing}."
        effect = ""


def _describe_standing(found: Finding) -> str:
    """Complete the sentence "The indirect effect through this mediator ..."."""
    if not found.responds:
        return "was not established, since the treatment did not clearly change the mediator"
    if found.passes and found.is_mixed:
        return "differs in sign between the adjustments for confounding"
    if found.passes and found.decisive:
        survives = f"survives adjustment for {_ADJUSTMENTS.get(found.decisive.method, _BY_RUNS)}"
        if found.evidence == "specific":
            return survives
        return f"{survives}, but was not shown to be specific to the mediator"
    if found.evidence == "none":
        return "was not established, even on the assumption of no confounding"
    if found.tests:
        return "is clear of 0 if there is no confounding, but not after adjustment for it"
    return "is clear of 0 if there is no confounding, which was not measured"


def _conclude_empty_search(findings: Findings, effect: str) -> str:
    naive, tested = findings.naive_method, describe_tested(findings)
    if naive and (count := count_discoveries(findings, naive)):
        return (
            f"An indirect effect{effect} shows through {count:,} of {tested} if there is no "
            "confounding, but none passed a test that measures the confounding."
        )
    if any(count_discoveries(findings, method) for method in findings.about.methods):
        return (
            f"No indirect effect{effect}, among {tested}, passed a test that measures confounding."
        )
    return f"No indirect effect{effect} was detected through any of {tested}."


def _describe_size(findings: Findings, test: Test) -> str:
    """Give A × B, and the mean indirect effect too if that lies outside its interval."""
    about, product, mean = findings.about, test.indirect, test.effects["AB_difference"]
    if (
        covariance_matters(test.effects)
        and not product.ci_lower <= mean.estimate <= product.ci_upper
    ):
        return (
            f"{about.effect_in_sentence(product)} as A × B, or {about.effect(mean)} with the "
            "covariance of A and B"
        )
    return about.effect_in_sentence(product)


def _describe_estimates(found: Finding) -> Iterator[str]:
    findings, name, naive = found.findings, found.mediator, found.unadjusted
    assert naive is not None, "a named mediator has a sensitivity curve"
    response = in_words(found.unconditional["A"], findings.about.units.get(name, ""))
    if found.responds:
        yield f"The treatment changed {name} by {response}."
    else:
        yield f"The treatment did not clearly change {name}, at {response}."
    tests = [naive, *found.tests] if found.responds else [naive]
    assumed = None
    if found.responds and findings.given_delta and findings.run_method:
        tests.append(assumed := found.test(findings.run_method))
    subject = "the indirect effect"
    for test in tests:
        standing = "" if test.sign else ", which is not clear of 0"
        opening, size = describe_adjustment(findings, test.method), _describe_size(findings, test)
        yield f"{opening}, {subject} was {size}{standing}."
        subject = "it"
    if found.evidence == "none" and excludes_zero(mean := naive.effects["AB_difference"]):
        yield (
            "But with the covariance of A and B, and if there is no confounding, the mean "
            f"indirect effect was clear of 0, at {findings.about.effect(mean)}."
        )
    if "b_differs" in findings.codes[name]:
        yield "B differs between the conditions, so each condition has its own indirect effect."
    if found.contradicts_given_delta:
        yield "Differences between runs speak against the δ that was assumed."
    if assumed and assumed.sign and not found.passes:
        yield "Mediation therefore rests on that assumption."
    elif found.evidence == "unadjusted" and not found.tests:
        yield "Confounding is a correlation δ of the two regressions' errors."
        yield tipping_sentence(found)


def _describe_joint_estimates(findings: Findings) -> Iterator[str]:
    yield f"The {len(findings)} mediators were fitted in one model."
    for name, found in findings.items():
        test = found.decisive or next(iter(found.tests), found.unadjusted)
        assert test is not None, "a named mediator has a sensitivity curve"
        opening, size = describe_adjustment(findings, test.method), _describe_size(findings, test)
        effect = f"{name} carried" if found.decisive else f"the effect through {name} was"
        yield f"{opening}, {effect} {size}."
    methods = [findings.joint_method]
    if findings.given_delta and findings.run_method:
        methods.append(findings.run_method)
    for method in (x for x in dict.fromkeys(methods) if not findings.caveat(x)):
        row = joint_effect(findings.result.table("joint"), method, SUM)
        size = findings.about.effect_in_sentence(row)
        yield f"{describe_adjustment(findings, method)}, all together carried {size}."


def _describe_counts(findings: Findings) -> Iterator[str]:
    tested = describe_tested(findings)
    yield f"The search covered {tested} at a false discovery rate of {FDR_LEVEL:.0%}."
    methods = [findings.naive_method, *BACKGROUND_METHODS, findings.run_method]
    for method in (x for x in methods if x in findings.about.methods):
        opening = describe_adjustment(findings, method)
        if METHODS[method].compares_runs(findings.given_delta):
            names = list_discoveries(findings, method)
            count = sum(not findings.caveat(method, name) for name in names)
            yield f"{opening}, {count or 'none'} passed with δ identified."
        else:
            count = count_discoveries(findings, method)
            yield f"{opening}, {f'{count:,}' if count else 'none'} passed."


def _reservations(group: Sequence[Finding], found: list[Finding]) -> Iterator[str]:
    """Say what is not ruled out, and name the doubts that may fake or hide an effect."""
    several = len(group) > 1 or group[0].findings.searched
    concerned = defaultdict(list)
    for each in group if not group[0].findings.searched else found:
        if sentence := _describe_rivals(each, several=several):
            concerned[sentence].append(each.mediator)
    for sentence, names in concerned.items():
        yield f"For {in_prose(names, MOST_NAMED)}: {sentence}" if several else sentence

    doubted = []
    # Where a search finds nothing, its top candidate shows what may have hidden an effect.
    for each in (found or group[:1]) if group[0].findings.searched else group:
        tests = [each.decisive] if each.evidence == "specific" else [each.unadjusted, *each.tests]
        doubted += [(each.mediator, test) for test in tests if test]
    yield from doubt_sentences(doubted, named=several)


def _accepted_stops(findings: Findings, group: Sequence[Finding]) -> Iterator[str]:
    raised = findings.codes[None].union(*(findings.codes[each.mediator] for each in group))
    for code in findings.result.settings.accept:
        if code in raised:
            yield f"The check '{code}' stopped this analysis, and its finding was accepted."


def _describe_rivals(found: Finding, *, several: bool) -> str:
    if (test := found.decisive) is None or found.is_mixed:
        return ""
    if found.evidence == "unadjusted":
        return "Confounding could account for the effect." if found.tests or several else ""
    if test.method not in BACKGROUND_METHODS:
        return (
            "Confounding from trial to trial does not account for the whole effect, provided that "
            "the mediator's response and the direct effect vary independently between runs."
        )
    examples = found.lookalikes[:_LOOKALIKES_NAMED]
    alike = "the regions most like the mediator"
    if examples and not several:
        alike = f"the regions most like {found.mediator}, such as {in_prose(examples)}"
    if found.evidence == "specific":
        return (
            f"Brain-wide activity does not account for the whole effect, nor do {alike}. A cause "
            "that only the mediator and the outcome share is not ruled out."
        )
    return (
        "Brain-wide noise does not account for the whole effect. Not ruled out are a path "
        f"through {alike}, and a cause that those regions share with the outcome."
    )


def _assumptions(findings: Findings, found: list[Finding]) -> Iterator[str]:
    if not found:
        yield (
            "This does not rule out mediation, since noise in measuring a mediator shrinks its "
            "indirect effect by an unknown amount."
        )
        return
    mediator = found[0].mediator if len(found) == 1 else "the mediator"
    yield f"That {mediator} acts on {findings.about.outcome}, and not the reverse, is assumed."
    if any(test.method in BACKGROUND_METHODS for each in found for test in each.tests):
        yield f"Noise in measuring {mediator} makes an effect beyond the background too small."
