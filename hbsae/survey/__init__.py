"""From survey microdata to direct estimates and their covariances."""
