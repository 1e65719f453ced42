# The hook runs the project's own ruff, so that it cannot disagree with CI.
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff
        entry: make style
        language: system
        types_or: [python, jupyter, markdown]
        pass_filenames: false
