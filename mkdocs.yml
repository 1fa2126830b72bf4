site_name: doubleml-twophase
theme:
  name: mkdocs
  highlightjs: false
nav:
  - Home: index.md
  - Using it:
      - guide.md
      - data.md
      - choosing.md
      - learners.md
      - results.md
      - design.md
      - doubleml.md
      - coming-from.md
  - Evidence:
      - method.md
      - parametric-study.md
      - cross-fitting.md
      - performance.md
      - benchmarks.md
  - api.md
markdown_extensions:
  - tables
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
