project = "odl_ddirli"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
myst_heading_anchors = 3
napoleon_use_ivar = True
