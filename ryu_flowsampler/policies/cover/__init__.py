"""The loops of the policy `lifetime`. Cython compiles them, and they also run as they stand."""

from ryu_flowsampler.policies.cover.cover import Cover

__all__ = ["Cover"]
