"""A large network of fake switches, with hosts and steady traffic, that connects over TCP."""

import sys
from pathlib import Path

# The fake switch is in the clone, and is not installed with the product.
sys.path.append(str(Path(__file__).parents[2]))
