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
  - Home: index.md
  - How to:
      - start.md
      - select.md
      - regress.md
      - instruments.md
      - treatment.md
      - data.md
      - families.md
      - saving.md
  - Methods:
      - method.md
      - effects.md
      - choosing.md
      - tuning.md
      - inference.md
  - Coming from:
      - fixest: fixest.md
      - lme4 or coxph: lme4.md
      - pdslasso or DoubleML: pdslasso.md
      - glmnet or scikit-learn: glmnet.md
      - An earlier dar: upgrading.md
  - Measurements:
      - replication.md
      - calibration.md
      - rivals.md
      - treatment-evidence.md
      - gains.md
      - performance.md
  - Extending dar:
      - plugins.md
      - architecture.md
  - reference.md
