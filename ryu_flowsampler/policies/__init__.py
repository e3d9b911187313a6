"""Sampling policies: the mathematics that the controller and the simulators share."""

from ryu_flowsampler.policies.base import IndexPolicy, Policy, PolicyOptions

__all__ = ["IndexPolicy", "Policy", "PolicyOptions"]
