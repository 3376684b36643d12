"""Run the tutorial, and keep its pictures: python -m experiments.pictures"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from experiments.common import DOCS, PICTURES

if __name__ == "__main__":
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"), re.MULTILINE | re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(blocks), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, PICTURES)
