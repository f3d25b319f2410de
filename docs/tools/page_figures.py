"""Draw a page's figures again, by running its code: python page_figures.py tutorial platforms"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

docs = Path(__file__).resolve().parents[1]
for page in sys.argv[1:] or ["tutorial", "platforms", "states"]:
    text = (docs / f"{page}.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        namespace = {}
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
            if language == "python":
                exec(block, namespace)
            elif name := re.match(r"# (\S+\.yaml)\n", block):
                Path(name[1]).write_text(block, "utf-8")
            for line in re.findall(r"^\$ (cmm .*)", block, re.M):
                subprocess.run([sys.executable, "-m", *line.split()], check=True)
        for figure in Path().glob("*.png"):
            shutil.copy(figure, docs / "figures")
