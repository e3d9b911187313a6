"""The table mirror, which is our copy of other apps' rules, and pipeline traces through it."""
