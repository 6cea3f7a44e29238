"""From mean field to the posterior."""
