"""Faucet, in an environment of its own, since it needs an older os-ken than ours."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

REQUIREMENT = "faucet==1.10.12"


def install_faucet() -> Path:
    """Install it from PyPI unless it is in the cache, and return the manager that runs its apps."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    home = cache / "ryu-flowsampler" / REQUIREMENT.replace("==", "-")
    if not (home / "bin" / "gauge").exists():
        print(f"installing {REQUIREMENT} in {home}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        install = [str(home / "bin" / "pip"), "install", "--quiet", REQUIREMENT]
        subprocess.run(install, check=True, stdout=sys.stderr)
    return home / "bin" / "osken-manager"
