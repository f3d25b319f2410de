"""Sphinx's settings for the site that `make docs` builds."""

import sys
from pathlib import Path

from cmm import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "cmm"
author = "The cmm developers"
release = __version__
extensions = ["myst_parser", "mathml"]
exclude_patterns = ["tools"]
nitpicky = True
smartquotes = False  # they would turn an option's two hyphens into a dash

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # the anchors that a page has when it is read as Markdown

html_theme = "furo"
html_title = f"cmm {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
