"""Generated populations, and simulation studies on them."""
