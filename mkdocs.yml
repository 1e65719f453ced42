site_name: smoothjax
use_directory_urls: false  # So that the site opens from its folder.
theme:
  name: material
  font: false  # The site loads nothing from the network.
  features: [navigation.sections, navigation.footer, content.code.copy]
hooks: [docs/mathml.py]
exclude_docs: |
  /mathml.py
  __pycache__/
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            inherited_members: true
nav:
  - index.md
  - Tutorials:
      - tutorials/seasonal.md
      - tutorials/counts.md
      - tutorials/pendulum.md
      - tutorials/tracking.md
      - tutorials/epidemic.md
      - tutorials/neural.md
      - tutorials/posterior.md
      - tutorials/paper.md
  - How to:
      - models.md
      - arima.md
      - fitting.md
      - checking.md
      - many.md
      - streams.md
      - devices.md
      - compiling.md
      - saving.md
      - extending.md
      - migrating.md
  - Explanation:
      - methods.md
      - intervals.md
      - gradients.md
      - precision.md
      - mathematics.md
  - Reference:
      - api.md
      - status.md
      - command.md
      - files.md
      - speed.md
      - architecture.md
