"""Observe mode, in which flows are found in the rules that something else installs."""
