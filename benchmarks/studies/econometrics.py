"""A proxy beside an instrument, absorbed fixed effects, and the value of a policy."""

from functools import partial

from benchmarks.harness import comparison, measures
from benchmarks.harness.comparison import Case, Comparison
from benchmarks.processes import instruments, panels, policies
from doubleml_twophase import TwoPhaseGLM, TwoPhaseLATE, TwoPhasePLIV, TwoPhaseWATE

WEIGHTING, LEARNED = "Stratum means", "Learned enrichment"
ENRICHMENTS = {WEIGHTING: "strata", LEARNED: "learned"}


def by_enrichment(analysis, **settings):
    return {name: partial(analysis, enrichment=enrichment, **settings) for name, enrichment in ENRICHMENTS.items()}


def record_of(row, truth, model):
    return measures.records("", row.to_frame("effect").T, {"effect": truth}, warned=bool(model.warnings))


def with_instrument(frame, seed, front, enrichment):
    design = {"sampled": frame["sampled"], "sampling_prob": frame["q"]}
    design["auxiliary"] = frame[["proxy"]] if enrichment == "learned" else None
    if front is TwoPhaseGLM:
        model = TwoPhaseGLM("y ~ x0 + x1 + x2 + [a ~ z]", enrichment=enrichment).fit(frame, **design)
    else:
        model = front(enrichment=enrichment, random_state=seed)
        model.fit(frame["y"], frame["a"], Z=frame["z"], phase1=frame[["x0", "x1", "x2"]], **design)
    return record_of(model.summary().iloc[-1], instruments.EFFECT["continuous"], model)


def absorbed(panel, seed, enrichment, family="gaussian", clusters=None):
    model = TwoPhaseGLM("y ~ x + v | firm + year", family, enrichment=enrichment)
    proxy = "proxy" if enrichment == "learned" else None
    model.fit(panel.frame, sampled="sampled", sampling_prob="q", auxiliary=proxy, clusters=clusters)
    return record_of(model.summary().loc["x"], panels.SLOPE, model)


def beside_the_cohort(panel, seed):
    """A linear model of a yes/no outcome has no true slope but the cohort's."""
    table = partial(TwoPhaseGLM, "y ~ x + v | firm + year")
    of_cohort = table().fit(panel.whole.assign(sampled=True), sampled="sampled", sampling_prob=1).params["x"]
    model = table().fit(panel.frame, sampled="sampled", sampling_prob="q")
    return record_of(model.summary().loc["x"], of_cohort, model)


def policy(cohort, seed, enrichment, features, is_tree, cost):
    """A fixed rule treats those whose first feature is positive. A tree's truth is the returned tree's value."""
    model = TwoPhaseWATE(enrichment=enrichment, random_state=seed).fit(**cohort.fit_args)
    if is_tree:
        tree = model.policy_tree(cohort.frame[features], cost=cost)
        table, treated = tree.value, tree.predict(cohort.population[features])["pred_treatment"]
    else:
        table = model.policy_value((cohort.frame[features[0]] > 0).rename("rule"), cost=cost)
        treated = 1 * (cohort.population[features[0]] > 0)
    return measures.records("", table, cohort.true_values(treated, cost), warned=bool(model.warnings))


def case(process, analysis, **settings):
    return Case(process, by_enrichment(analysis, **settings), in_readme=tuple(ENRICHMENTS), reference=WEIGHTING)


def policy_case(effect, features, is_tree, cost):
    analysis = partial(policy, features=features, is_tree=is_tree, cost=cost)
    return Case(partial(policies.cohort, effect=effect), by_enrichment(analysis), in_readme=tuple(ENRICHMENTS))


CASES = {
    "Proxy, LATE": case(partial(instruments.with_proxy, treatment="two_arms"), with_instrument, front=TwoPhaseLATE),
    "Proxy, slope": case(partial(instruments.with_proxy, treatment="dose"), with_instrument, front=TwoPhasePLIV),
    "Proxy, table": case(partial(instruments.with_proxy, treatment="dose"), with_instrument, front=TwoPhaseGLM),
    "5 a firm": case(panels.firms, absorbed),
    "5 a firm, as clusters": case(panels.firms, absorbed, clusters="firm"),
    "5 a firm, cases and controls": Case(panels.cases_and_controls, {WEIGHTING: beside_the_cohort}),
    "5 a firm, Poisson": case(partial(panels.firms, is_count=True), absorbed, family="poisson"),
    "5 a firm, drawn on the outcome": case(partial(panels.firms, driver="y"), absorbed),
    "50 a firm, drawn on the outcome": case(partial(panels.firms, n_firms=40, driver="y"), absorbed),
    "Rule on a cheap column": policy_case("varying", ["v"], is_tree=False, cost=0.2),
    "Rule on a costly column": policy_case("varying", ["w"], is_tree=False, cost=0.2),
    "Tree, no effect": policy_case("none", ["v", "noise"], is_tree=True, cost=0.0),
    "Tree, nobody worth the cost": policy_case("constant", ["v", "w"], is_tree=True, cost=0.35),
    "Tree, some gain": policy_case("varying", ["v", "w"], is_tree=True, cost=0.2),
}
STUDY = Comparison("econometrics", CASES)
SHOWN = "Data", "Analysis", "Runs", "Bias / SE", "Coverage (%)", "Width / needed", "Warned (%)"
TABLES = {
    "proxy_of_treatment": partial(STUDY.table, *SHOWN, "RMSE ratio", data="Proxy"),
    "absorbed": partial(STUDY.table, *SHOWN, "RMSE ratio", data="a firm"),
    "policies": partial(STUDY.table, *SHOWN, "everyone", data="Rule|Tree"),
}


def main(argv):
    STUDY.run(comparison.arguments(__doc__).parse_args(argv))
