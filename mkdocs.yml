site_name: doubleml-twophase
theme:
  font: false
  features:
    - content.code.copy
    - navigation.footer
nav:
  - Home: index.md
  - Start:
      - guide.md
      - studies.md
      - coming-from.md
      - datasets.md
      - glossary.md
  - Kinds of study:
      - costly-treatment.md
      - validation-study.md
      - difference-in-differences.md
      - missing.md
      - surveys.md
      - subsets.md
      - censoring.md
      - labels.md
      - arms.md
      - exposure.md
      - instruments.md
      - regression.md
      - fixed-effects.md
      - changing-covariates.md
      - matched-sets.md
  - How to:
      - data.md
      - choosing.md
      - learners.md
      - own-learners.md
      - formulas.md
      - results.md
      - table-one.md
      - risks.md
      - policies.md
      - report.md
      - design.md
      - large-data.md
  - Evidence:
      - evidence/index.md
      - evidence/random.md
      - evidence/outside.md
      - evidence/study-types.md
      - evidence/labels.md
      - evidence/regressions.md
      - evidence/cohort-papers.md
      - evidence/econometrics.md
      - evidence/designs.md
      - evidence/paper.md
      - evidence/checks.md
      - evidence/speed.md
  - Reference:
      - method.md
      - doubleml.md
      - contributing.md
  - API:
      - api.md
      - api/TwoPhaseWATE.md
      - api/ParametricTwoPhaseWATE.md
      - api/TwoPhasePLR.md
      - api/TwoPhaseLATE.md
      - api/TwoPhasePLIV.md
      - api/TwoPhaseGLM.md
      - api/TwoPhaseCox.md
      - api/pool.md
      - api/DoubleMLTwoPhaseData.md
      - api/DoubleMLTwoPhaseWATE.md
      - api/DoubleMLTwoPhaseAPOS.md
      - api/DoubleMLTwoPhasePLR.md
      - api/DoubleMLTwoPhaseIIVM.md
      - api/DoubleMLTwoPhasePLIV.md
      - api/Estimand.md
      - api/SuperLearnerRegressor.md
      - api/SuperLearnerClassifier.md
      - api/EffectInference.md
      - api/SubgroupEffects.md
      - api/PolicyTree.md
      - api/warnings.md
      - api/design.md
      - api/Plan.md
      - api/diagnostics.md
      - api/datasets.md
      - api/Study.md
extra_css:
  - stylesheets/api.css
validation:
  invalid_links: true
  invalid_link_anchors: true
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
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
            filters: ["!^_"]
            heading: Reference
            heading_level: 2
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            preload_modules: [doubleml]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            toc_label: Reference
