site_name: jaxkf
site_description: Differentiable Kalman filtering and stochastic control on JAX
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: hooks.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_", "^__init__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - conventions.md
      - migration.md
  - Estimation:
      - filtering.md
      - choosing-a-filter.md
      - nonlinear.md
      - manifolds.md
      - navigation.md
      - continuous.md
      - monte-carlo.md
      - missions.md
  - Models and learning:
      - models.md
      - learning.md
      - tuning-against-truth.md
      - analysis.md
  - Control:
      - control.md
      - equations.md
      - optimal-control.md
      - sde.md
  - Files, pictures and C:
      - command-line.md
      - model-files.md
      - export.md
      - pandas-and-plots.md
  - Speed:
      - performance.md
      - devices.md
  - Reference:
      - reference/core.md
      - reference/models.md
      - reference/manifolds.md
      - reference/analysis.md
      - reference/decisions.md
      - reference/plot.md
