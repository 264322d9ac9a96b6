import numpy as np

import hbsae
from hbsae.results.storage import Stored
from hbsae.samplers.diagnostics import shape_notes
from hbsae.samplers.posterior import Posterior, diagnose
from hbsae.samplers.target import Chains
from tests.maps import map_model
from tests.support import clustered_census, with_parts


def chains(**shifts):
    """Return independent draws, in which the first chain of some variables is shifted."""
    rng, names = np.random.default_rng(1), ["beta", "outlier_share", "area_sd", "zero::effect"]
    draws = {name: rng.normal(size=(3, 1000, 2)) for name in names}
    for name, shift in shifts.items():
        draws[name][0, :, 1] += shift
    return Chains(draws, np.zeros((3, 1000), int), dict.fromkeys(names, ("term",)))


def test_a_parameter_of_shape_fails_no_run_and_is_named():
    stuck = chains(outlier_share=1)
    assert not diagnose(stuck).converged
    diagnostics = diagnose(stuck, incidental=("outlier_share", "absent"))
    assert diagnostics.converged
    assert diagnostics.max_rhat < 1.01 < diagnostics.table["rhat"].max()
    assert "chains of outlier_share mixed slowly" in shape_notes(diagnostics)[0]
    assert "Only that parameter's own summary is rough" in repr(diagnostics)
    assert not shape_notes(diagnose(chains(), incidental=("outlier_share",)))
    failed = diagnose(chains(outlier_share=1, area_sd=1), incidental=("outlier_share",))
    assert not failed.converged
    assert not shape_notes(failed)


def test_without_area_values_the_coefficients_and_effects_are_published():
    table = diagnose(chains()).table
    assert set(table.loc[table["primary"], "quantity"]) == {"beta", "zero::effect"}


def test_a_file_keeps_its_verdict():
    drawn = chains(outlier_share=1)
    diagnostics = diagnose(drawn, incidental=("outlier_share",))
    Posterior(drawn, diagnostics, {}).store(stored := Stored())
    assert repr(Posterior.restore(stored).diagnostics) == repr(diagnostics)
    del stored.meta["incidental"]  # as in a file of an earlier release
    assert not Posterior.restore(stored).diagnostics.converged


def test_which_parameters_are_of_shape():
    mapped = map_model(spatial="bym2", effects="heavy-tailed").target
    assert set(mapped.incidental) == {"area_spatial_share", "outlier_share", "outlier_ratio"}
    census, sample = clustered_census()
    records = with_parts(sample, hbsae.Population(census, area="area", cluster="ea")).target
    assert set(records.incidental) == {"error_skewness", "error_kurtosis"}
