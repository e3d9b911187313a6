"""Observe mode: measuring a network whose rules are another app's."""
