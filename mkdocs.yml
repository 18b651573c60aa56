site_name: pymc_sv
site_description: Exact and fast Bayesian stochastic volatility in PyMC
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Start: index.md
  - Models: models.md
  - More models: more-models.md
  - Many series: many-series.md
  - SV inside larger models: macro.md
  - Samplers: samplers.md
  - Forecasts and model choice: analysis.md
  - Risk and backtests: risk.md
  - Daily risk: daily.md
  - Data and the command line: data.md
  - Performance: performance.md
  - Replication: replication.md
  - From R or arch: migrating.md
  - Troubleshooting: troubleshooting.md
  - Architecture: architecture.md
  - API reference: api.md
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_", "!^(logp|logcdf|support_point|rv_op|rv_type)$"]
