"""Regressions whose formulas have group terms, such as (1 | g)."""
