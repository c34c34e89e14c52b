site_name: poml
site_dir: outputs/site
strict: true
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
hooks:
  - scripts/typeset_math.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            extensions: [scripts/field_comments.py]
nav:
  - index.md
  - Running: [sweeps.md, experiments.md, environments.md, settings.md]
  - Your problem: [tutorial.md, data.md, tasks.md, encoders.md, learning.md, diagnostics.md]
  - Method: [method.md, research.md, paper.md, results.md]
  - Reference: [reference.md, api.md, contributing.md]
