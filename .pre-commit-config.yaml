# The hooks use the tools of the extra `dev`, so they are the versions that CI runs.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: ruff check --fix, language: system, types: [python]}
      - {id: format, name: format, entry: ruff format, language: system, types: [python]}
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^psdjax/
        pass_filenames: false
      - id: imports
        name: order of imports
        entry: lint-imports
        language: system
        files: ^psdjax/
        pass_filenames: false
