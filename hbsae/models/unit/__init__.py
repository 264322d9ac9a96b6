"""The parts of the nested-error model: its data, its fits, and its predictions."""
