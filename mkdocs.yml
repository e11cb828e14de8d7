# Read by Zensical: `make docs`.
site_name: jadmm
site_description: Multi-block convex programs in JAX
use_directory_urls: false # so that links work without a server

nav:
  - index.md
  - tutorial.md
  - gallery.md
  - glossary.md
  - Guide:
      - expressions.md
      - problems.md
      - solve.md
      - statuses.md
      - transformations.md
      - sequences.md
      - derivatives.md
      - solvers.md
      - scaling.md
      - checkpoints.md
      - extending.md
      - cvxpy.md
      - migrating.md
  - Catalogue:
      - functions.md
      - operators.md
      - models.md
  - Background:
      - convergence.md
      - performance.md
      - experiments.md
      - limits.md
      - architecture.md
  - API reference:
      - reference/jadmm.md
      - reference/functions.md
      - reference/operators.md
      - reference/solvers.md
      - reference/models.md
      - reference/cvxpy.md

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.integrate]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]

exclude_docs: hooks/

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - docs.hooks.mathml:MathML
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            filters: ["!^_", "^__call__$"]
            group_by_category: false
            members_order: alphabetical
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
            docstring_section_style: list
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
