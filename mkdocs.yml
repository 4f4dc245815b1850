site_name: bayes-cortex
site_description: Bayesian inference with models of the cortex, on JAX
strict: true
use_directory_urls: false
hooks: [docs/_reference.py]
exclude_docs: |
  _reference.py
  __pycache__/
validation:
  links: { anchors: warn }
theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [content.code.copy, navigation.footer, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Start here: index.md
  - Guides:
      - From an export to a report: exports.md
      - Your own study: studies.md
      - Choosing a method: methods.md
      - Reading the warnings: warnings.md
      - Coming from another library: coming-from.md
  - Models:
      - Belief updaters: updaters.md
      - HTM hierarchies: hierarchy.md
      - The Numenta column: column.md
      - Sequence memory: sequence.md
      - Stacks of regions: regions.md
      - Anomalies in streams: anomalies.md
      - BCPNN: bcpnn.md
      - Generalized filtering: filtering.md
  - In depth:
      - Running models: running.md
      - Fitting and comparing: fitting.md
      - In your own NumPyro or Optax code: composing.md
      - Your own model, response or task: extending.md
      - Auditing: audit.md
      - Command line and files: command-line.md
      - Devices and saved files: devices.md
      - Architecture: architecture.md
  - Evidence:
      - The papers' claims: claims.md
      - Results: results.md
