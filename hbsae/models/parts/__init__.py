"""The interchangeable parts of an area-level model: sampling model, link, regression, effects."""
