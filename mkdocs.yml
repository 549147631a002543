site_name: cpcjax
site_description: Safe Bayesian optimization against a baseline whose outcome is never seen
strict: true
use_directory_urls: false  # so that site/index.html can be browsed without a server
exclude_docs: /_site/
not_in_nav: /files/
hooks: [docs/_site/links.py, docs/_site/flags.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [docs/_site/docstrings.py]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - start/spreadsheets.md
      - start/first-trial.md
      - start/first-sweep.md
      - start/choosing.md
      - start/glossary.md
  - Guides:
      - guides/researchers.md
      - guides/running.md
      - guides/rounds.md
      - guides/finishing.md
      - guides/tables.md
      - guides/growing.md
      - guides/excluding.md
      - guides/constraints.md
      - guides/weighting.md
      - guides/sweeps.md
  - How it works:
      - how-it-works/promises.md
      - how-it-works/verdict.md
      - how-it-works/checks.md
      - how-it-works/searches.md
      - how-it-works/paper-to-code.md
      - how-it-works/architecture.md
  - Reference:
      - reference/api.md
      - reference/command.md
      - reference/reasons.md
      - reference/limits.md
      - reference/formats.md
      - reference/upgrading.md
  - Evidence:
      - evidence/measurements.md
      - evidence/paper.md
