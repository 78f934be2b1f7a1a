site_name: pypsa_scuc
theme: {name: readthedocs, highlightjs: false}
validation: {omitted_files: warn, anchors: warn}
use_directory_urls: false
extra_css: [manual.css]
hooks: [docs/hooks/execute.py, docs/hooks/typeset.py]
exclude_docs: hooks/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
nav:
  - index.md
  - Tutorial:
      - tutorial.md
  - How-to guides:
      - pypsa-eur.md
      - redispatch.md
      - flow-based.md
      - pandapower.md
      - exchange.md
      - tables.md
      - solving.md
      - corrective.md
      - maintenance.md
      - ac.md
      - n-k.md
      - units.md
      - sector-coupling.md
      - studies.md
      - explaining.md
  - Explanation:
      - methods.md
      - formulation.md
      - benchmarks.md
      - contributing.md
  - Reference:
      - api.md
      - columns.md
      - formats.md
      - command-line.md
      - limits.md
      - glossary.md
