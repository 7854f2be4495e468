"""Run the Python blocks of Markdown pages: each page as one script, in a new folder."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

for page in map(Path, sys.argv[1:]):
    text = page.read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    if blocks:
        print(f"Running the code of {page}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "page.py").write_text("\n".join(blocks), encoding="utf-8")
            subprocess.run([sys.executable, "page.py"], cwd=folder, check=True)
