site_name: dar
site_description: Design-assisted regression in Python
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Using dar:
      - method.md
      - choosing.md
      - tuning.md
      - families.md
      - inference.md
      - data.md
      - glmnet.md
      - plugins.md
      - upgrading.md
  - Evidence:
      - performance.md
      - replication.md
  - reference.md
  - architecture.md
