"""The `flowsampler` command."""
