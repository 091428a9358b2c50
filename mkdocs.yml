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
  - Tutorials:
      - Define a model: first-model.md
      - Compare constructive with ad hoc: first-comparison.md
      - Add a kernel: new-kernel.md
  - How-to guides:
      - From a paper's equations: equations.md
      - Age groups and regions: groups.md
      - Solving and simulating: solving.md
      - Audits and comparisons: comparing.md
      - The explorer: explorer.md
      - Reproduction numbers: reproduction.md
      - Equilibria and bifurcations: equilibria.md
      - Sweeps and sensitivity: sweeps.md
      - Scenarios and control: scenarios.md
      - Fitting: fitting.md
      - Posteriors and forecasts: forecasts.md
      - Derivatives and the likelihood: derivatives.md
  - Reference:
      - Graphs: declaring.md
      - Names and dates: names.md
      - Kernels: kernels.md
      - Ad hoc operators: operators.md
      - Data: data.md
      - Model files: model-files.md
      - The command line: command-line.md
      - What works with what: what-works.md
      - API: api.md
      - Changelog: CHANGELOG.md
  - Methods:
      - Theory and sources: theory.md
      - Numerical methods: numerics.md
      - The code: maintaining.md
  - Evidence:
      - Results: evidence.md
      - Speed: benchmarks.md
      - Example data: examples/data/README.md
