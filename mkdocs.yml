site_name: meginv
site_description: Brain network models from MEG and EEG
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the internet
extra_css: [tables.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - task-tutorial.md
  - trust.md
  - paper.md
  - Commands:
      - preprocess.md
      - fitting.md
      - tasks.md
      - connections.md
      - pooling.md
      - using-a-fit.md
      - compare-scans.md
      - contrast.md
      - dynamics.md
      - perturb.md
      - cohorts.md
  - Reference:
      - python.md
      - api.md
      - files.md
      - glossary.md
      - method.md
      - general-method.md
      - speed.md
      - architecture.md
