"""The policies without a network: one path, whole networks and the figures of the paper."""
