"""The settings of the site, which `make docs` builds."""

import semis_jax

project = "semis_jax"
release = semis_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]

# The pages are Markdown that reads the same in the repository, with its anchors.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Notebooks are stored without outputs, so they are run here, and again only when they change.
nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_timeout = -1
nb_execution_raise_on_error = True
nb_output_stderr = "remove"

default_role = "code"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"semis_jax {release}"
html_show_copyright = False
