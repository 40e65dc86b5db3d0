import sklearn_rank

project = "sklearn_rank"
copyright = "2026, the sklearn_rank developers"
release = sklearn_rank.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
html_theme = "pydata_sphinx_theme"
# The pages are too many for the top bar, so the side bar lists them all.
html_theme_options = {
    "navbar_center": [],
    "secondary_sidebar_items": {"**": ["page-toc"], "migrating": []},
}
html_sidebars = {"**": ["contents"]}
html_title = f"{project} {release}"
html_show_sourcelink = False

templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": "benchmarks|quickstart",
    "download_all_examples": False,
    "abort_on_example_error": True,
}
