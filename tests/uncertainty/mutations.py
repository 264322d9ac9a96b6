"""Check that the tests notice a lost source of uncertainty.

    python -m tests.uncertainty.mutations [NAME...]

Each mutation changes one line of the package, in a temporary copy of the project, and names a test
that must then fail an assertion. Its old text must occur exactly once under hbsae/, in any file.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
FOLDERS = ("hbsae", "tests", "data", "models")


class Mutation(NamedTuple):
    name: str
    old: str
    new: str
    test: str


MUTATIONS = [
    Mutation(
        "ell-beta",
        "s.beta + s.beta_root @",
        "s.beta + 0 * s.beta_root @",
        "tests/uncertainty/test_ell_draws.py::test_means_carry_the_error_of_the_coefficients",
    ),
    Mutation(
        "ell-alpha",
        "self.alpha + self.alpha_root @",
        "self.alpha + 0 * self.alpha_root @",
        "tests/uncertainty/test_ell_draws.py::"
        "test_inequality_carries_the_error_of_the_variance_model",
    ),
    Mutation(
        "ell-cluster-variance",
        "s.draw_cluster_variance(rng)",
        "s.cluster_variance",
        "tests/uncertainty/test_ell_draws.py::"
        "test_inequality_carries_the_error_of_the_cluster_variance",
    ),
    Mutation(
        "ell-beta-clustering",
        "np.sqrt(between) * by_cluster",
        "0 * by_cluster",
        "tests/estimators/ell/test_ell.py::test_stage_one_matches_dense_formulas",
    ),
    Mutation(
        "ell-alpha-scale",
        "root * np.sqrt(noise)",
        "root",
        "tests/uncertainty/test_ell_draws.py::"
        "test_inequality_carries_the_error_of_the_variance_model",
    ),
    Mutation(
        "ell-cluster-effects",
        "np.zeros_like(sd), sd,",
        "np.zeros_like(sd), 0 * sd,",
        "tests/estimators/ell/test_ell.py::"
        "test_stage_two_spreads_as_its_cluster_and_unit_variances_say",
    ),
    Mutation(
        "ell-score-correlations",
        "each.predictive(stratum, of_effects, rng)",
        "each.predictive(stratum, 0.0, rng)",
        "tests/uncertainty/test_income_and_score.py::"
        "test_the_two_deprivations_overlap_as_in_the_census[ell]",
    ),
    Mutation(
        "pseudo-eb-size",
        "groups.total(weights) ** 2 / groups.total(weights**2)",
        "groups.sizes * 1.0",
        "tests/uncertainty/test_pseudo_eb.py::test_shrinkage_follows_the_effective_sample_size",
    ),
    Mutation(
        "pseudo-eb-beta-clustering",
        "fit.area_sd * by_area",
        "0 * by_area",
        "tests/estimators/ell/test_ell.py::test_equal_weights_give_the_unweighted_fit[eb]",
    ),
    Mutation(
        "eblup-g2",
        "(squares @ own) + g2",
        "(squares @ own)",
        "tests/models/test_references.py::test_eblup_matches_sae[reml-reml]",
    ),
    Mutation(
        "eblup-g3",
        "weight, g1 + 2 * g3,",
        "weight, g1 + g3,",
        "tests/models/test_references.py::test_eblup_matches_sae[reml-reml]",
    ),
    Mutation(
        "eblup-bias",
        "bias * synthetic_weight**2",
        "0 * synthetic_weight",
        "tests/models/test_references.py::test_eblup_matches_sae[ml-ml]",
    ),
    Mutation(
        "eblup-effect-scale",
        "mse = model.z**2 * ",
        "mse = ",
        "tests/estimators/eblup/test_fay_herriot.py::test_multipliers_and_unsampled_areas_match_dense_formulas",
    ),
    Mutation(
        "eblup-shared-beta",
        "half = common + model",
        "half = model",
        "tests/results/test_decisions.py::test_the_eblups_areas_share_the_error_of_the_regression",
    ),
    Mutation(
        "area-unsampled-effects",
        "mean + matvec(root, standard)",
        "mean",
        "tests/samplers/test_brute_force.py::test_posterior_with_every_option[normal-normal]",
    ),
    Mutation(
        "area-covariate-error",
        ' + regression.added_covariance(block["beta"])',
        "",
        "tests/samplers/test_brute_force.py::test_posterior_with_every_option[multinomial]",
    ),
    Mutation(
        "area-effect-scale-draws",
        "root: Floats = z * self",
        "root: Floats = np.ones_like(z) * self",
        "tests/uncertainty/test_area_effect_scale.py::"
        "test_the_posterior_with_multipliers_matches_quadrature",
    ),
    Mutation(
        "area-effect-scale-grid",
        "(self.z * value) ** 2",
        "value**2",
        "tests/uncertainty/test_area_effect_scale.py::"
        "test_the_posterior_with_multipliers_matches_quadrature",
    ),
    Mutation(
        "area-grid-beta",
        "triangle[i, :-1, -1] + h[cell == i]",
        "triangle[i, :-1, -1] + 0 * h[cell == i]",
        "tests/uncertainty/test_area_effect_scale.py::"
        "test_the_posterior_with_multipliers_matches_quadrature",
    ),
    Mutation(
        "area-grid-sd",
        "rng.choice(len(sd), count, p=softmax(log_mass))",
        "np.full(count, log_mass.argmax())",
        "tests/models/test_references.py::test_milk_matches_quadrature",
    ),
    Mutation(
        "design-effect-from-table",
        "return direct.n / shrunk_design_effects(own, expected, cases / expected)",
        "return direct.n",
        "tests/models/test_references.py::test_tuscany_matches_quadrature",
    ),
    Mutation(
        "design-effect-by-area",
        "(1 - rho) * elements + rho * clusters",
        "elements",
        "tests/survey/test_design_effects.py::"
        "test_each_area_has_the_effective_size_of_its_own_cluster_take",
    ),
    Mutation(
        "design-effect-from-replicates",
        "relative * effect)",
        "relative)",
        "tests/survey/test_design_effects.py::"
        "test_supplied_replicates_reveal_clusters_that_the_file_does_not_name",
    ),
    Mutation(
        "shared-errors",
        "share * (inflation(blocks, share) > _MATERIAL)",
        "share * 0",
        "tests/components/likelihoods/test_shared_errors.py::"
        "test_regions_cover_and_report_no_gain_that_is_not_there",
    ),
    Mutation(
        "fpc-second-stage",
        "np.sqrt(f / (2 - f))",
        "0 * f",
        "tests/survey/test_outcomes.py::"
        "test_a_certain_primary_unit_has_the_variance_of_its_second_stage",
    ),
    Mutation(
        "separate-rates-correlation",
        "padded(correlation, used)), notes",
        "padded(0 * correlation + np.eye(used.shape[1]), used)), notes",
        "tests/models/test_rates.py::"
        "test_errors_that_two_outcomes_share_are_not_taken_for_a_likeness_of_areas",
    ),
    Mutation(
        "totals-population-error",
        "if not np.ptp(replicated, axis=0).any():",
        "if True:",
        "tests/results/test_totals.py::test_a_surveys_own_populations_add_their_error",
    ),
    Mutation(
        "kish-size",
        "ratio(units.total(weight) ** 2, units.total(weight**2))",
        "units.total((weight > 0) * 1.0)",
        "tests/survey/test_bootstrap.py::"
        "test_person_rows_and_household_rows_agree_and_sizes_count_households",
    ),
    Mutation(
        "unit-grid-beta",
        "+ sd / np.sqrt(precision) *",
        "+ 0 *",
        "tests/models/test_unit_references.py::"
        "test_crops_match_the_exact_posterior_under_the_flat_ratio_prior[gibbs]",
    ),
    Mutation(
        "unit-unsampled-effects",
        "new = self._sds * normals",
        "new = 0 * normals",
        "tests/models/test_prediction.py::test_hb_intervals_cover_in_sampled_and_unsampled_areas",
    ),
    Mutation(
        "unit-eb-unsampled-effects",
        "self._spread(sd, area_sd)",
        "self._spread(sd, 0.0)",
        "tests/uncertainty/test_unit_predictors.py::"
        "test_closed_forms_integrate_over_the_unknown_area_effect",
    ),
    Mutation(
        "unit-one-posterior-draw",
        "np.arange(each) * length // each",
        "np.zeros(each, int)",
        "tests/models/test_unit_references.py::"
        "test_crops_match_the_exact_posterior_under_the_flat_ratio_prior[gibbs]",
    ),
    Mutation(
        "unit-one-minus-gamma",
        "area_sd * np.sqrt(1 - gamma)",
        "area_sd * (1 - gamma)",
        "tests/models/test_unit_references.py::"
        "test_crops_match_the_exact_posterior_under_the_flat_ratio_prior[gibbs]",
    ),
    Mutation(
        "unit-dic-jacobian",
        "2 * float(self._log_jacobians.sum())",
        "0.0",
        "tests/models/test_unit_references.py::"
        "test_priors_and_criteria_match_dense_quadrature[gibbs-half-normal]",
    ),
    Mutation(
        "area-means-spread",
        "1 / np.sqrt(np.where(size > 0, size, 1))",
        "0 * size",
        "tests/uncertainty/test_unit_predictors.py::"
        "test_the_mean_of_a_small_population_carries_its_units_errors",
    ),
    Mutation(
        "closed-form-effect-variance",
        "** 2 + of_effects)",
        "** 2)",
        "tests/uncertainty/test_unit_predictors.py::"
        "test_closed_forms_integrate_over_the_unknown_area_effect",
    ),
    Mutation(
        "score-error-correlation",
        "self._correlated(normals, self.error_correlation)",
        "normals",
        "tests/models/test_prediction.py::test_income_and_score_are_generated_together[eb]",
    ),
    Mutation(
        "score-effect-correlation",
        "self._draw(index, means, sds, rho)",
        "self._draw(index, means, sds, 0.0)",
        "tests/uncertainty/test_income_and_score.py::"
        "test_the_two_deprivations_overlap_as_in_the_census[eb]",
    ),
    Mutation(
        "score-sample-mean-correlation",
        "self.error_correlation * noise[0] * noise[-1]",
        "0",
        "tests/uncertainty/test_income_and_score.py::"
        "test_the_two_deprivations_overlap_as_in_the_census[eb]",
    ),
    Mutation(
        "score-bootstrap-correlation",
        "self._draw(0, [zero] * len(sds), sds, self.effect_correlation)",
        "Draw(self._draw(0, [zero] * len(sds), sds, 0.0).predictives)",
        "tests/uncertainty/test_income_and_score.py::"
        "test_the_bootstrap_mse_of_a_joint_indicator_is_right",
    ),
    Mutation(
        "bootstrap-refit",
        "estimate(data, response, self.options, near)[0] for response, near in pairs",
        'type(p)(**vars(p) | {"y_means": data.layout.sums(r.transformed).means}) for r, p in '
        "zip(responses, self.parameters)",
        "tests/models/test_unit_references.py::test_the_crops_spec_and_its_bootstrap_mse",
    ),
    Mutation(
        "bootstrap-box-cox-power",
        "with_power(r, y, data.layout)",
        "type(r)(r.name, y, r.transform)",
        "tests/uncertainty/test_bootstrap_mse.py::test_the_box_cox_power_is_estimated_again",
    ),
    Mutation(
        "bootstrap-factor-rescoring",
        "data.factor.rescore(values[0, in_file])[None, np.argsort(in_file)]",
        "values",
        "tests/models/test_wellbeing.py::test_the_mse_includes_the_factor_models_error[False]",
    ),
    Mutation(
        "bootstrap-factor-other-differences",
        "+ change - np.polyval(np.polyfit(own, change, 1, w=np.sqrt(weights)), own)",
        "",
        "tests/models/test_wellbeing.py::test_the_mse_includes_the_factor_models_error[False]",
    ),
    Mutation(
        "bootstrap-inner-noise",
        "squared - excess, squared",
        "squared, squared",
        "tests/models/test_prediction.py::"
        "test_fewer_simulations_inside_the_bootstrap_leave_its_mse_unbiased",
    ),
    Mutation(
        "bootstrap-resampled-covariates",
        "simulator.census.replicate(rng)",
        "simulator.census",
        "tests/uncertainty/test_bootstrap_mse.py::"
        "test_without_a_census_the_covariates_are_a_sample_too",
    ),
    Mutation(
        "logistic-hb-unsampled-effects",
        "new = self._sds * normals",
        "new = 0 * normals",
        "tests/models/test_logistic_mixed.py::test_hb_matches_brute_force",
    ),
    Mutation(
        "logistic-eb-unsampled-effects",
        "sd * points)",
        "0 * points)",
        "tests/models/test_logistic_mixed.py::"
        "test_eb_is_the_conditional_mean_at_the_likelihoods_maximum",
    ),
    Mutation(
        "logistic-bootstrap-refit",
        "given(cells, *cells.maximise())",
        "given(cells, self.beta, self.sd)",
        "tests/uncertainty/test_bootstrap_mse.py::test_the_logistic_model_is_fitted_again",
    ),
    Mutation(
        "logistic-bootstrap-effects",
        "zero + self.sd)",
        "zero)",
        "tests/models/test_logistic_mixed.py::test_the_bootstrap_mse_matches_the_actual_errors",
    ),
    Mutation(
        "rao-wu-rescaling",
        "times * n / np.maximum(n - 1, 1)",
        "times",
        "tests/survey/test_bootstrap.py::test_variance_of_a_total_matches_the_closed_form",
    ),
    Mutation(
        "replicates-not-raked",
        "self._raking.recalibrate(weights, self._raked_cells)",
        "weights * self._weights / np.maximum(self._before, 1e-300), True",
        "tests/survey/test_bootstrap.py::"
        "test_covariances_and_intervals_match_replicates_recomputed_from_scratch",
    ),
    Mutation(
        "sdr-scale",
        '"sdr": 4 / count',
        '"sdr": 1 / count',
        "tests/uncertainty/test_direct_errors.py::"
        "test_successive_difference_replicates_match_their_formula",
    ),
    Mutation(
        "constrained-pmse",
        " + (estimates - means) ** 2",
        "",
        "tests/results/test_constrained.py::test_both_moment_conditions_hold[milk-True]",
    ),
    Mutation(
        "benchmark-target-se",
        "treated.se[g] * error",
        "0 * error",
        "tests/results/test_benchmarking.py::test_a_targets_own_error_is_carried_through",
    ),
    Mutation(
        "benchmark-nested-targets",
        "error[:, family[:1]]",
        "error[:, family]",
        "tests/uncertainty/test_direct_errors.py::"
        "test_close_targets_of_nested_rates_keep_their_own_errors",
    ),
    Mutation(
        "aggregate-covariances",
        "grouping.mean(of_indicators(source.draws, k))",
        "grouping.mean(np.random.default_rng(0).permuted(source.draws[..., k], axis=0))",
        "tests/results/test_benchmarking.py::test_estimates_and_every_draw_meet_the_targets[ratio]",
    ),
    Mutation(
        "aggregate-population-error",
        "replicated=direct.people_replicates",
        "replicated=None",
        "tests/uncertainty/test_direct_errors.py::"
        "test_an_aggregate_carries_the_error_of_the_areas_shares",
    ),
    Mutation(
        "eb-draws-independent",
        "main.estimate, main.errors, main.sd",
        "main.estimate, np.random.default_rng(0).permuted(main.errors, axis=0), main.sd",
        "tests/results/test_benchmarking.py::test_aggregates_equal_the_census_own_groups[unit eb]",
    ),
    Mutation(
        "group-effects",
        "total += effect.values(design, draws)",
        "pass",
        "tests/components/effects/test_groups.py::"
        "test_the_synthetic_estimate_includes_the_groups_effect",
    ),
    Mutation(
        "group-effects-shift",
        'pm.Data("prior_mean", mean) + shift',
        'pm.Data("prior_mean", mean)',
        "tests/components/effects/test_groups.py::test_the_change_of_variables_leaves_the_stated_prior",
    ),
    Mutation(
        "parts-new-levels",
        "[rng.standard_normal(each.count) for each in (*others, *self.spread)]",
        "[np.zeros(each.count) for each in (*others, *self.spread)]",
        "tests/models/test_parts.py::test_the_logistic_model_predicts_with_its_clusters_and_a_new_group",
    ),
    Mutation(
        "parts-new-areas",
        "[rng.standard_normal(each.count) for each in self.own]",
        "[np.zeros(each.count) for each in self.own]",
        "tests/models/test_parts.py::test_prediction_follows_the_equations",
    ),
    Mutation(
        "parts-new-clusters",
        "values, sampled = sd * normals,",
        "values, sampled = 0 * normals,",
        "tests/models/test_parts.py::test_prediction_follows_the_equations",
    ),
    Mutation(
        "parts-unknown-clusters",
        "            return 0.0, sd\n",
        "            return 0.0, 0.0\n",
        "tests/models/test_parts.py::test_prediction_follows_the_equations",
    ),
    Mutation(
        "parts-design-effect",
        "return scaled / max(_design_effect(",
        "return scaled + 0 * max(_design_effect(",
        "tests/models/test_part_formulas.py::test_weights_add_up_to_the_effective_size",
    ),
    Mutation(
        "finite-variance",
        "np.sqrt(self.variance) * normals",
        "0 * normals",
        "tests/uncertainty/test_finite_population.py::"
        "test_small_areas_keep_the_spread_of_their_unsampled_units",
    ),
    Mutation(
        "finite-eblup",
        "** 2 * mse + finite.variance",
        "** 2 * mse",
        "tests/uncertainty/test_finite_population.py::"
        "test_small_areas_keep_the_spread_of_their_unsampled_units",
    ),
    Mutation(
        "finite-rates",
        "rng.beta(concentration * rates, concentration * (1 - rates))",
        "rates",
        "tests/uncertainty/test_finite_population.py::"
        "test_drawn_rates_have_the_stated_moments_and_stay_in_range",
    ),
    Mutation(
        "finite-weights",
        "return 1 / np.fmax(weights, 2)",
        "return 0.01 / np.fmax(weights, 2)",
        "tests/uncertainty/test_finite_population.py::"
        "test_small_areas_keep_the_spread_of_their_unsampled_units",
    ),
    Mutation(
        "common-error-sd",
        "self.mean + self.sd * (normals",
        "self.mean + 0 * (normals",
        "tests/uncertainty/test_common_error.py::test_an_area_models_nation_comes_near_the_surveys",
    ),
    Mutation(
        "common-error-units",
        "each.draws, moved(name, each.draws, shifts))",
        "each.draws, moved(name, each.draws, 0 * shifts))",
        "tests/uncertainty/test_common_error.py::"
        "test_a_predictions_nation_and_groups_move_toward_the_survey",
    ),
    Mutation(
        "same-survey-error",
        "treated.se[g] * error",
        "0 * error",
        "tests/results/test_same_survey.py::test_larger_areas_get_the_surveys_figures_and_errors",
    ),
    Mutation(
        "target-shares",
        "error = benchmarking.errors_of_shares(error, targets.values[g] / direct.whole)",
        "error = 1 * error",
        "tests/results/test_benchmarking.py::"
        "test_shares_keep_their_targets_errors_and_bad_targets_are_named",
    ),
    Mutation(
        "wild-income",
        "np.min((top * np.arange(1, len(top) + 1))[top > 0])",
        "top[0]",
        "tests/results/test_long_tails.py::"
        "test_the_largest_plausible_value_follows_the_next_largest",
    ),
    Mutation(
        "new-places-and-periods",
        "draw, normals)\n",
        "draw, 0 * normals)\n",
        "tests/components/effects/test_covariances.py::"
        "test_new_levels_have_the_conditional_normal_distribution",
    ),
    Mutation(
        "new-outliers",
        "scales * self._flat(effect.inflation(draw, rng))",
        "scales * 1",
        "tests/components/effects/test_covariances.py::"
        "test_a_share_of_new_places_are_outliers_in_their_own_part",
    ),
    Mutation(
        "parts-unit-scales",
        "scale * np.exp(log_factor, dtype=np.float32)",
        "scale * np.exp(0 * log_factor, dtype=np.float32)",
        "tests/models/test_parts.py::test_prediction_follows_the_equations",
    ),
    Mutation(
        "parts-zeros",
        "            nonzero=nonzero,\n            ceiling",
        "            nonzero=None,\n            ceiling",
        "tests/models/test_parts.py::test_zeros_get_a_model_of_their_own",
    ),
    Mutation(
        "national-median",
        "return [estimate], possible",
        "return [estimate], [estimate for _ in possible]",
        "tests/census/generating/test_nation.py::"
        "test_the_line_has_the_standard_error_of_the_surveys_median",
    ),
]


def run_tests(project, *tests):
    # Bytecode is dated to the second, so a cached module could hide a mutation.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "COLUMNS": "400"}
    command = [sys.executable, "-m", "pytest", "-q", "-rfE", "--tb=no", "--color=no", *tests]
    return subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)


def outcome(project, mutation):
    sources = {path: path.read_text("utf-8") for path in (project / "hbsae").rglob("*.py")}
    matches = [path for path, text in sources.items() for _ in range(text.count(mutation.old))]
    if len(matches) != 1:
        return f"STALE: the old text occurs {len(matches)} times"
    path = matches[0]
    path.write_text(sources[path].replace(mutation.old, mutation.new), "utf-8")
    done = run_tests(project, mutation.test)
    path.write_text(sources[path], "utf-8")
    if done.returncode == 0:
        return "SURVIVED"
    # A new text that only crashes, as after a renaming, says nothing about the test.
    if re.search(r"^FAILED .* - (assert|AssertionError)", done.stdout, re.MULTILINE):
        return "caught"
    reason = re.search(r"^(?:FAILED|ERROR) .*? - (.*)", done.stdout, re.MULTILINE)
    return f"BROKEN: {reason[1] if reason else f'pytest exited with {done.returncode}'}"


def main(names):
    known = {mutation.name: mutation for mutation in MUTATIONS}
    if unknown := [name for name in names if name not in known]:
        return f"No mutation is called {', '.join(unknown)}. There are: {', '.join(known)}."
    chosen, caught = [known[name] for name in names or known], 0
    with tempfile.TemporaryDirectory(prefix="hbsae-mutations-") as folder:
        project = Path(folder)
        shutil.copy(ROOT / "pyproject.toml", project)
        for name in FOLDERS:
            shutil.copytree(ROOT / name, project / name, ignore=shutil.ignore_patterns("*.pyc"))
        before = run_tests(project, *dict.fromkeys(mutation.test for mutation in chosen))
        if before.returncode:
            return f"The tests must pass without a mutation.\n{before.stdout}{before.stderr}"
        for mutation in chosen:
            result = outcome(project, mutation)
            caught += result == "caught"
            print(f"{mutation.name:{max(map(len, known))}}  {result}", flush=True)  # noqa: T201
    print(f"{caught} of {len(chosen)} caught")  # noqa: T201
    return int(caught < len(chosen))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
