site_name: jaxasian
site_description: A differentiable pricer of Asian basket options in JAX
use_directory_urls: false
hooks: [docs/site/pages.py, docs/site/formulas.py]
exclude_docs: site/*.py
extra_css: [site/style.css]
watch: [README.md, CONTRIBUTING.md, examples, jaxasian]
not_in_nav: source/*
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: {logo: material/chart-bell-curve}
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
      toggle: {icon: material/weather-night, name: Use dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      toggle: {icon: material/weather-sunny, name: Use light colours}

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search: {separator: '[\s\-_.,:()]+'}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            members: false
            members_order: source
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - index.md
      - Tutorial: tutorial.md
      - models.md
      - combinations.md
      - gallery.md
  - Guide:
      - contracts.md
      - notes.md
      - markets.md
      - smiles.md
      - heston.md
      - fitted-markets.md
      - futures.md
      - methods.md
      - greeks.md
      - calibration.md
      - books.md
      - risk.md
      - accelerators.md
      - files.md
      - command-line.md
  - Background:
      - mathematics.md
      - benchmarks.md
      - paper.md
      - references.md
  - API:
      - Overview: api.md
      - api/markets.md
      - api/contracts.md
      - api/methods.md
      - api/functions.md
      - api/files.md
      - api/results.md
      - api/modules.md
      - api/extending.md
  - Develop:
      - extending.md
      - architecture.md
      - contributing.md
