"""Draw the tutorial's figures again, by running its code in docs/figures."""

import contextlib
import re
from pathlib import Path

docs = Path(__file__).resolve().parents[1]
code = re.findall(r"^```python\n(.*?)^```", (docs / "tutorial.md").read_text("utf-8"), re.M | re.S)
with contextlib.chdir(docs / "figures"):
    exec("\n".join(code), {})
