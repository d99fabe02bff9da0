site_name: maxid_jax
use_directory_urls: false # so that the built site also opens from a folder
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__/
extra_css: [site/extra.css]

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            separate_signature: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]

nav:
  - Start:
      - Introduction: index.md
      - first-analysis.md
  - Guides:
      - Jobs:
          - guides/storms.md
          - guides/heat.md
          - guides/floods.md
          - guides/attribution.md
          - guides/losses.md
          - guides/paper.md
      - Tools:
          - guides/reading-data.md
          - guides/agencies.md
          - guides/command-line.md
          - guides/margins.md
          - guides/models.md
          - guides/fitting.md
          - guides/own-models.md
          - guides/simulation.md
          - guides/maps.md
          - guides/bayesian.md
          - guides/studies.md
          - guides/devices.md
          - guides/troubleshooting.md
      - Notebooks:
          - notebooks/storms.md
          - notebooks/attribution.md
          - notebooks/grids.md
          - notebooks/paper.md
  - Background:
      - background/models.md
      - background/margins.md
      - background/fitting.md
      - background/model-choice.md
      - background/risk.md
      - background/time.md
      - background/losses.md
      - background/simulation.md
      - background/uncertainty.md
      - background/bayesian.md
      - background/performance.md
      - background/other-packages.md
      - background/architecture.md
      - background/bibliography.md
  - Reference:
      - reference/index.md
      - reference/risk.md
      - reference/data.md
      - reference/margins.md
      - reference/models.md
      - reference/fitting.md
      - reference/simulation.md
      - reference/bayes.md
      - reference/plots.md
      - reference/equations.md
