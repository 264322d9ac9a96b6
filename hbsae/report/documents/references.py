"""The works that a page's paragraph of methods may cite."""

REFERENCES = {
    "Battese, Harter and Fuller 1988": "Battese, G. E., Harter, R. M. and Fuller, W. A. (1988). An "
    "error-components model for prediction of county crop areas using survey and satellite data. "
    "Journal of the American Statistical Association, 83, 28-36.",
    "Clayton and Kaldor 1987": "Clayton, D. and Kaldor, J. (1987). Empirical Bayes estimates of "
    "age-standardized relative risks for use in disease mapping. Biometrics, 43, 671-681.",
    "Elbers, Lanjouw and Lanjouw 2003": "Elbers, C., Lanjouw, J. O. and Lanjouw, P. (2003). "
    "Micro-level estimation of poverty and inequality. Econometrica, 71, 355-364.",
    "Fabrizi, Ferrante and Pacei 2008a": "Fabrizi, E., Ferrante, M. R. and Pacei, S. (2008a). "
    "Measuring sub-national income poverty by using a small area multivariate approach. Review of "
    "Income and Wealth, 54, 597-615.",
    "Fabrizi, Ferrante and Pacei 2008b": "Fabrizi, E., Ferrante, M. R. and Pacei, S. (2008b). "
    "Estimation of poverty rates for the Italian population classified by household type and "
    "administrative region. 30th General Conference of the International Association for Research "
    "in Income and Wealth, Portoroz.",
    "Fay and Herriot 1979": "Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small "
    "places: an application of James-Stein procedures to census data. Journal of the American "
    "Statistical Association, 74, 269-277.",
    "Ferretti and Molina 2011": "Ferretti, C. and Molina, I. (2011). Fast EB method for estimating "
    "complex poverty indicators in large populations. Journal of the Indian Society of "
    "Agricultural Statistics.",
    "Hoffman and Gelman 2014": "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: "
    "adaptively setting path lengths in Hamiltonian Monte Carlo. Journal of Machine Learning "
    "Research, 15, 1593-1623.",
    "Lindgren, Rue and Lindström 2011": "Lindgren, F., Rue, H. and Lindström, J. (2011). An "
    "explicit link between Gaussian fields and Gaussian Markov random fields: the stochastic "
    "partial differential equation approach. Journal of the Royal Statistical Society, Series B, "
    "73(4).",
    "MacGibbon and Tomberlin 1989": "MacGibbon, B. and Tomberlin, T. J. (1989). Small area "
    "estimates of proportions via empirical Bayes techniques. Survey Methodology, 15, 237-252.",
    "Molina and Rao 2010": "Molina, I. and Rao, J. N. K. (2010). Small area estimation of poverty "
    "indicators. Canadian Journal of Statistics, 38, 369-385.",
    "Molina, Nandram and Rao 2014": "Molina, I., Nandram, B. and Rao, J. N. K. (2014). Small area "
    "estimation of general parameters with application to poverty indicators: a hierarchical Bayes "
    "approach. Annals of Applied Statistics, 8, 852-885.",
    "Pratesi and Salvati 2008": "Pratesi, M. and Salvati, N. (2008). Small area estimation: the "
    "EBLUP estimator based on spatially correlated random area effects. Statistical Methods and "
    "Applications, 17, 113-141.",
    "Rao and Molina 2015": "Rao, J. N. K. and Molina, I. (2015). Small Area Estimation, second "
    "edition. Wiley.",
    "Rao and Wu 1988": "Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex "
    "survey data. Journal of the American Statistical Association, 83, 231-241.",
    "Rao and Yu 1994": "Rao, J. N. K. and Yu, M. (1994). Small-area estimation by combining "
    "time-series and cross-sectional data. Canadian Journal of Statistics, 22, 511-528.",
    "Riebler et al. 2016": "Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An "
    "intuitive Bayesian spatial model for disease mapping that accounts for scaling. Statistical "
    "Methods in Medical Research, 25, 1145-1165.",
    "Sinha and Rao 2009": "Sinha, S. K. and Rao, J. N. K. (2009). Robust small area estimation. "
    "Canadian Journal of Statistics, 37, 381-399.",
    "Vehtari et al. 2021": "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. "
    "(2021). Rank-normalization, folding, and localization: an improved R-hat for assessing "
    "convergence of MCMC. Bayesian Analysis, 16, 667-718.",
}


def cited_in(text: str) -> list[str]:
    return [entry for citation, entry in REFERENCES.items() if citation in text]
