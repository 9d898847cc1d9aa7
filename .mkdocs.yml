site_name: xsobol
site_dir: site
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            heading_level: 3
            docstring_options:
              warn_missing_types: false
nav:
  - Guide:
      - A first study: index.md
      - An ensemble that you have already: guide/your-ensemble.md
      - Running a slow model: guide/running.md
      - Check it, and write it up: guide/checking.md
      - Confront it with observations: guide/observations.md
      - Recipes: guide/recipes.md
  - Reference:
      - Inputs: reference/inputs.md
      - Choosing a method: reference/methods.md
      - The emulator: reference/emulator.md
      - Other measures of an ensemble: reference/ensembles.md
      - The control variate: reference/control-variate.md
      - Results and pictures: reference/results.md
      - Models and stores: reference/models.md
      - Outputs and result files: reference/outputs.md
      - Text files: reference/files.md
      - The command line: reference/command-line.md
      - Clusters: reference/clusters.md
      - Coming from SALib or SciPy: reference/salib.md
      - Formats on disk: reference/store-format.md
      - Validation: reference/validation.md
      - Performance: reference/performance.md
      - Architecture and contributing: reference/architecture.md
      - API: api.md
