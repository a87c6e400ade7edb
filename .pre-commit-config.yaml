# The tools come from the active environment, so they are the ones that .ci/run uses.
repos:
  - repo: local
    hooks:
      - {id: lint, name: ruff check, entry: ruff check --fix, language: system, types: [python]}
      - {id: format, name: ruff format, entry: ruff format, language: system, types: [python]}
      - {id: types, name: mypy, entry: mypy, language: system, files: ^jaxreg/, pass_filenames: false}
