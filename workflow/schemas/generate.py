"""Write the JSON schemas that editors use, from the types that cmm validates with."""

import json
import sys
from pathlib import Path

from cmm.jobs.config import Config
from cmm.model.model import Model

folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
for name, schema in (("config", Config), ("model", Model)):
    text = json.dumps(schema.model_json_schema(), indent=1, sort_keys=True)
    (folder / f"{name}.schema.json").write_text(text + "\n", encoding="utf-8")
