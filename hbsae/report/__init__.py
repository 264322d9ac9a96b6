"""Plots, maps, the HTML page and the workbook."""
