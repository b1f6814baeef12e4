# Build with: uv run --group docs mkdocs build --strict
site_name: bayessae
site_description: Small area estimation in Python
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
watch: [notebooks, bayessae]

theme:
  name: material
  font: false
  icon: {logo: material/map-outline}
  palette: {primary: blue grey, accent: indigo}
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [assets/manual.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]  # without one of this name, the offline plugin fetches its own from a CDN

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorial: notebooks/tutorial.md
  - choosing.md
  - How-to guides:
      - how-to/acs.md
      - how-to/dhs.md
      - how-to/forest.md
      - how-to/borrow.md
      - how-to/check.md
      - how-to/publish.md
      - how-to/extend.md
  - Case studies:
      - notebooks/disease-map.md
      - notebooks/poverty-map.md
      - notebooks/clustered-survey.md
      - notebooks/post-stratification.md
      - notebooks/linkage-error.md
      - notebooks/several-surveys.md
  - Methods:
      - methods/index.md
      - methods/areas.md
      - methods/units.md
      - methods/effects.md
      - methods/targets.md
      - methods/combinations.md
      - methods/bayes.md
      - methods/frequentist.md
      - methods/checks.md
  - Reference:
      - api.md
      - reference/docstrings.md
      - reference/input.md
      - reference/formulas.md
      - reference/published.md
      - reference/direct.md
      - reference/results.md
      - reference/reports.md
      - reference/analysis-files.md
      - reference/limits.md
      - reference/datasets.md
      - from-r.md
  - The package:
      - validation.md
      - performance.md
      - architecture.md
