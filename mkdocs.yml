site_name: jaxols
site_description: Least squares in JAX, with exact leave-out formulas at any shape and rank
use_directory_urls: false  # so that site/index.html works without a server
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Guide: index.md
  - intervals.md
  - simulation.md
  - checkpoints.md
  - studies.md
  - kernels.md
  - frames.md
  - migrating.md
  - installing.md
  - accelerators.md
  - speed.md
  - precision.md
  - mathematics.md
  - reference.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/doctests.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
