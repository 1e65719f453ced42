site_name: smoothjax
theme: readthedocs
markdown_extensions:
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
  - models.md
  - methods.md
  - status.md
  - fitting.md
  - checking.md
  - command.md
  - files.md
  - speed.md
  - devices.md
  - mathematics.md
  - migrating.md
  - extending.md
  - api.md
  - architecture.md
