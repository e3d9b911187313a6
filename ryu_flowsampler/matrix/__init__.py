"""Readings in; totals, rates and link loss out."""
