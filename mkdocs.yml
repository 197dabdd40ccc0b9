site_name: wtv
site_description: Few-view CT with network-guided weighted total variation, in PyTorch
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
nav:
  - index.md
  - Tasks: [tutorial.md, laboratory.md, tilt-series.md, orbits.md, python.md, training.md, examples.md, symptoms.md]
  - Reference: [scans.md, cone.md, preparation.md, conventions.md, reference.md, formats.md]
  - Method and results: [method.md, results.md, models.md, paper.md, speed.md, data.md]
