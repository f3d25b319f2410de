"""Draw a page's figures again, by running its code: python page_figures.py tutorial platforms"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

docs = Path(__file__).resolve().parents[1]
for page in sys.argv[1:] or ["tutorial", "platforms"]:
    text = (docs / f"{page}.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for content, name in re.findall(r"^```yaml\n(# (\S+\.yaml)\n.*?)^```", text, re.M | re.S):
            Path(name).write_text(content, "utf-8")
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), {})
        for figure in Path().glob("*.png"):
            shutil.copy(figure, docs / "figures")
