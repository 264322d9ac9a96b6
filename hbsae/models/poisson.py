"""The multivariate Poisson-lognormal model of counts."""

from collections.abc import Mapping, Sequence

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.likelihoods.likelihood import Likelihood
from hbsae.components.likelihoods.poisson import PoissonSampling
from hbsae.components.links import Log
from hbsae.components.options import (
    Joins,
    LinkingOptions,
    Rasters,
    SamplingOptions,
    Structure,
)
from hbsae.components.priors import Priors
from hbsae.errors import SpecError
from hbsae.models import support
from hbsae.models.area_model import AreaModel
from hbsae.models.model import Model
from hbsae.models.options import (
    AreaOptions,
    checked_priors,
)
from hbsae.tables.estimates.layout import Layout, TableColumns
from hbsae.tables.formats.read import Source
from hbsae.tables.formats.table import Columns
from hbsae.tables.geography.neighbours import Neighbours


class Poisson(AreaModel):
    """The model for counts of Clayton and Kaldor (1987), and of Besag, York and Mollié (1991).

    For K counts y_i in area i, with the known exposures E_i,

        y_ik ~ Poisson(E_ik θ_ik),    log θ_i = B′x_i + u_i,    u_i ~ N(0, z_i² Σ).

    θ is the expected count per unit of exposure: a rate if the exposure is a population, and a
    relative risk if it is an expected count. Neighbours, time, heavy tails, splines, group effects,
    slopes by group and random walks enter as in `NormalNormal`.

    Logs have no units, so by default each effect's sd is |N(0, 2.5²)|. Correlations are LKJ(2), and
    the coefficients have Zellner's prior; see `Priors`.

    Parameters
    ----------
    formula
        "cases + deaths ~ x + (1 | region)", with the columns of counts on the left.
        A list of formulas gives each count its own covariates.
    data
        A data frame or a path, with a row for each area. A blank count is predicted.
    area
        The column, or columns, of area ids.
    exposure
        The column of exposures, or a list with one for each count.
    covariates, covariate_area
        A second table, and its id columns if they are not called as in `area`. Areas that only it
        has are predicted.
    correlated
        Whether an effect is correlated between counts: a full Σ, or else a diagonal one.
    covariate_variance
        {covariate: column of its sampling variances}, for covariates that are estimates.
    effect_scale
        A column of known positive multipliers z_i of the area effects.
    priors
        A `Priors`, in place of the defaults above.
    coordinates, crs, rasters
        A spatial field and covariates by place, as for `NormalNormal`.
    neighbours, neighbour_area, spatial, time, temporal, effects, where, indicator, value, names
        As for `NormalNormal`.

    Examples
    --------
    >>> import hbsae
    >>> model = hbsae.Poisson(
    ...     "cases ~ aff",
    ...     "data/scotland_lip.csv",  # `hbsae example scotland_lip` writes it
    ...     area="district",
    ...     exposure="expected",
    ...     neighbours="data/scotland_lip_neighbours.csv",
    ... )
    >>> model
    Poisson model of cases in 56 areas (56 with data), poisson sampling model, spatial bym2
    """

    _kind = support.POISSON
    _title = "Poisson"
    _link = Log
    _default_unit = "amount"

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Source,
        *,
        area: Columns | None = None,
        exposure: Columns | None = None,
        covariates: Source | None = None,
        covariate_area: Columns | None = None,
        correlated: bool = True,
        covariate_variance: Mapping[str, str] | None = None,
        effect_scale: str | None = None,
        priors: Priors | None = None,
        neighbours: Neighbours | None = None,
        neighbour_area: Columns | None = None,
        spatial: str | None = None,
        time: str | None = None,
        temporal: str | None = None,
        effects: str = "normal",
        where: str | None = None,
        indicator: str | None = None,
        value: str | None = None,
        names: Columns | None = None,
        coordinates: Columns | None = None,
        crs: str | int | None = None,
        rasters: Rasters | None = None,
    ) -> None:
        layout = Layout(where=where, indicator=indicator, value=value)
        options = AreaOptions(
            formula=formula,
            data=data,
            columns=TableColumns(area=area, exposure=exposure, layout=layout),
            joins=Joins(
                covariates=covariates,
                covariate_area=covariate_area,
                coordinates=coordinates,
                crs=crs,
                rasters=rasters,
            ),
            sampling=SamplingOptions(sampling="poisson"),
            linking=LinkingOptions(
                correlated=correlated,
                covariate_variance=covariate_variance,
                effect_scale=effect_scale,
            ),
            structure=Structure(
                neighbours=neighbours,
                neighbour_area=neighbour_area,
                spatial=spatial,
                time=time,
                temporal=temporal,
                effects=effects,
            ),
            priors=checked_priors(priors),
            names=names,
        )
        Model.__init__(self, options)

    def _check_columns(self, columns: TableColumns) -> None:
        if columns.exposure is None:
            raise SpecError(
                "The Poisson model needs `exposure`: the column of each area's population, time at "
                "risk or expected count."
            )

    def _centre_and_spread(self, sampling: Likelihood) -> tuple[Floats, Floats]:
        if not isinstance(sampling, PoissonSampling):
            return super()._centre_and_spread(sampling)
        overall = (sampling.counts.sum(axis=0) + 0.5) / sampling.exposure.sum(axis=0)
        return self.link.latent(overall), np.ones(len(overall))
