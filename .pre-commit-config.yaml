# The hooks use the tools of the active environment, so they match `.ci/run`.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: ruff check --fix, language: system, types: [python]}
      - {id: format, name: format, entry: ruff format, language: system, types: [python]}
      - {id: mypy, name: mypy, entry: mypy, language: system, files: ^src/, pass_filenames: false}
      - {id: layers, name: layers, entry: lint-imports, language: system, files: ^src/, pass_filenames: false}
