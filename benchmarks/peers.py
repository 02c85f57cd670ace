"""Other packages, each installed in an environment of its own on first use."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.datasets import CACHE


@dataclass(frozen=True)
class Peer:
    name: str
    version: str
    python: str = sys.executable

    def run(self, script: str, corpus: Path, *arguments: object) -> dict[str, np.ndarray]:
        """The arrays that a script of this folder saves under its last argument."""
        result = corpus.with_name("out.npz")
        # -P keeps this folder's modules, such as `datasets`, out of the peer's way.
        command = [self._installed(), "-P", Path(__file__).with_name(script), corpus, *arguments]
        environment = os.environ | {"PYTHONWARNINGS": "ignore"}
        subprocess.run([*map(str, command), result], check=True, env=environment)
        return dict(np.load(result))

    def _installed(self) -> Path:
        folder = CACHE.parent / f"{self.name}-{self.version}"
        if not (folder / "installed").exists():
            subprocess.run([self.python, "-m", "venv", folder], check=True)
            requirement = f"{self.name}=={self.version}"
            subprocess.run([folder / "bin" / "pip", "install", "--quiet", requirement], check=True)
            (folder / "installed").touch()
        return folder / "bin" / "python"


CLEANLAB = Peer("cleanlab", "2.9.0")
PYDVL = Peer("pydvl", "0.10.0")
SHAPIQ = Peer("shapiq", "1.8.0", sys.executable if sys.version_info >= (3, 12) else "python3.12")
