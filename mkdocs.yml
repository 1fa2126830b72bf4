site_name: doubleml-twophase
theme:
  name: mkdocs
  highlightjs: false
nav:
  - Home: index.md
  - Start:
      - guide.md
      - studies.md
      - coming-from.md
      - datasets.md
  - Kinds of study:
      - costly-treatment.md
      - missing.md
      - surveys.md
      - censoring.md
  - How to:
      - data.md
      - choosing.md
      - learners.md
      - own-learners.md
      - formulas.md
      - results.md
      - report.md
      - design.md
      - large-data.md
  - Evidence:
      - evidence/index.md
      - evidence/random.md
      - evidence/outside.md
      - evidence/learners.md
      - evidence/study-types.md
      - evidence/cross-fitting.md
      - evidence/designs.md
      - evidence/paper.md
      - evidence/checks.md
      - evidence/speed.md
  - Reference:
      - method.md
      - doubleml.md
      - api.md
      - contributing.md
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - javascripts/mathjax.js
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
