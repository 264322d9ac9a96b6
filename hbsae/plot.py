"""Plots of results. Each draws on the matplotlib axes `ax`, or on new ones, and returns them.

`indicator` is the first by default. Colours are those of Okabe and Ito, and viridis, which
colour-blind readers can tell apart.
"""

from hbsae.report.maps.choropleth import choropleth
from hbsae.report.maps.pixel_plot import pixels
from hbsae.report.plots.checks import autocorrelation, predictive_check, residuals, trace
from hbsae.report.plots.components import clusters, scree
from hbsae.report.plots.estimates import cv, direct_vs_model, interval_width, ranked, shrinkage
from hbsae.report.plots.trends import trends

__all__ = [
    "autocorrelation",
    "choropleth",
    "clusters",
    "cv",
    "direct_vs_model",
    "interval_width",
    "pixels",
    "predictive_check",
    "ranked",
    "residuals",
    "scree",
    "shrinkage",
    "trace",
    "trends",
]
