site_name: fracomp
site_description: Compartmental models with memory
use_directory_urls: false  # So that the built site opens from a folder.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/hooks.py]
exclude_docs: hooks.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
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
            inherited_members: true
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Define a model:
      - A first model: first-model.md
      - Declaring: declaring.md
      - Kernels: kernels.md
      - From equations: equations.md
      - Groups: groups.md
      - Dates: dates.md
      - Model files: model-files.md
  - Compare with ad hoc models:
      - Audit and compare: comparing.md
      - Ad hoc operators: operators.md
      - The explorer: explorer.md
  - Add a kernel: new-kernel.md
  - Solve:
      - Integrators and error: integrators.md
      - Sweeps: sweeps.md
      - Individuals: simulation.md
      - Command line: command-line.md
      - Clusters: cluster.md
  - Analyse:
      - A paper's analysis: paper.md
      - R0 and equilibria: questions.md
      - Formulas: formulas.md
      - Sensitivity: sensitivity.md
      - Bifurcations: bifurcations.md
      - Derivatives: derivatives.md
      - Optimal control: control.md
  - Fit and forecast:
      - Data files: data-files.md
      - Fitting: fitting.md
      - Posteriors and forecasts: forecasts.md
      - Programmes and scenarios: scenarios.md
      - The likelihood: likelihood.md
  - Look up:
      - Theory: theory.md
      - The adaptive step: collocation.md
      - The grid: grid.md
      - Published numbers: published.md
      - Speed: benchmarks.md
      - What works with what: what-works.md
      - Limits: limits.md
      - Changelog: CHANGELOG.md
      - API: api.md
      - The code: maintaining.md
      - Sources: references.md
      - Example data: examples/data/README.md
