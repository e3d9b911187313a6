"""An OpenFlow 1.3 switch in Python, for the tests and the benchmarks.

It uses none of the product's code, so a mistake in the product's codec cannot hide itself.
tests/lab/test_fake_switch.py holds its behaviour against real Open vSwitch.
"""
