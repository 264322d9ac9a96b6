"""Settings, NUTS, the posterior, its diagnostics and its criteria. Knows no model."""
