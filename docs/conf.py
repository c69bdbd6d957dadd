project = "pymc_reweight"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_rtype = False
autodoc_member_order = "bysource"
napoleon_use_ivar = True
myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
# The samplers' log lines. A page that is about a warning prints it.
nb_output_stderr = "remove"
nb_merge_streams = True
