site_name: tnmpcc
strict: true
use_directory_urls: false  # so that the built site opens from disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [style.css]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, toc.integrate]

nav:
  - Overview: index.md
  - Guide:
      - install.md
      - choosing.md
      - energies.md
      - tiles.md
      - open-shells.md
      - derivatives.md
      - long-runs.md
      - warnings.md
      - examples.md
  - For method developers:
      - theory.md
      - factors.md
      - equations.md
      - workbench.md
      - architecture.md
      - contributing.md
  - Reference:
      - options.md
      - inputs.md
      - formats.md
      - api.md
      - terms.md
      - changelog.md
  - Measurements:
      - measured.md
      - paper.md

markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables, {toc: {permalink: true, toc_depth: 3}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false}
